// The one way in which the filter approximates a function over a Gaussian.
//
// The function is fitted over one Gaussian, and the affine map is then expressed over the filter's
// own. Usually the two are the same. Iteration fits over a smoothed estimate instead, and where
// sigma points leave an equation's domain the fit retreats to a narrower Gaussian. It also keeps
// within bounds.
#pragma once

#include <concepts>
#include <span>

#include "core/filter/workspace.h"

namespace driftline {

// Fits a function over the Gaussian that it is given. A failure shows as numbers not finite.
template <class Function>
concept Linearisable = requires(Function function, ConstGaussianView gaussian) {
  { function(gaussian) } -> std::same_as<AffineFitView>;
};

// Where to fit.
struct FitRegion {
  // Retreats 1 to kNarrowings keep the mean and draw the points ever closer to it, which tends to
  // the extended Kalman filter. The rest are narrow too, and sit 1 or 2 standard deviations away,
  // for when the mean itself is outside the domain but a fair part of the Gaussian is not.
  static constexpr int kNarrowings = 10;
  static int MostRetreats(int d) { return kNarrowings + 4 * d; }

  ConstGaussianView about{};  // if left out, the filter's own Gaussian
  int retreat = 0;
};

// Not thread-safe. The workspace must outlive it.
class Lineariser {
 public:
  // The function gets a factor that is aligned with these states, or with none a triangular one.
  // They must outlive it too.
  Lineariser(Workspace& workspace, std::span<const int> leading);

  // The function's fit in the region, in terms of `gaussian`.
  template <Linearisable Function>
  [[gnu::always_inline]] AffineFitView operator()(ConstGaussianView gaussian, FitRegion region,
                                                  Function function) {
    const bool moves = region.about || region.retreat > 0 ||
                       (confined_ && workspace_.confinement.Affects(gaussian));
    ConstGaussianView over = moves ? Choose(gaussian, region) : gaussian;
    if (!leading_.empty()) {
      workspace_.algebra.Align(leading_, over, aligned_, mirrors_);
      over = aligned_;
    }
    const AffineFitView fit = function(over);
    if (fit.rows() == 0) return fit;
    if (!leading_.empty()) workspace_.algebra.Unalign(leading_, mirrors_, fit);
    if (moves) Rebase(gaussian, fit);
    return fit;
  }

 private:
  ConstGaussianView Choose(ConstGaussianView gaussian, FitRegion region);
  void Widen(ConstGaussianView gaussian);
  void Retreat(int index);
  void Rebase(ConstGaussianView gaussian, AffineFitView fit);

  Workspace& workspace_;
  std::span<const int> leading_;
  bool confined_;
  Owned<GaussianView> about_;
  Owned<GaussianView> aligned_;
  Owned<MatrixView> mirrors_;
  Owned<GaussianView> difference_;
  Owned<VectorView> column_;
};

}  // namespace driftline
