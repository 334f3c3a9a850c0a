#include "core/filter/lineariser.h"

#include <algorithm>
#include <cmath>

namespace driftline {

Lineariser::Lineariser(Workspace& workspace, std::span<const int> leading)
    : workspace_(workspace),
      leading_(leading),
      confined_(!workspace.confinement.empty() && !workspace.kernels.nonlinear_states.empty()),
      about_(workspace.d),
      aligned_(workspace.d),
      mirrors_({workspace.d + 1, static_cast<int>(leading.size())}),
      difference_(workspace.d),
      column_(workspace.d) {}

ConstGaussianView Lineariser::Choose(ConstGaussianView gaussian, FitRegion region) {
  about_->Assign(region.about ? region.about : gaussian);
  const bool focused = confined_ && workspace_.confinement.Affects(about_);
  if (focused) workspace_.confinement.Focus(about_);
  if (region.about || focused) Widen(gaussian);
  if (region.retreat > 0) Retreat(region.retreat);
  return about_;
}

// A slope is needed in every direction in which the filter's Gaussian varies, and the points must
// be far enough apart to give one.
void Lineariser::Widen(ConstGaussianView gaussian) {
  const VectorView own = difference_->mean();
  workspace_.algebra.Variances(gaussian, column_);
  workspace_.algebra.Variances(about_, own);
  for (int j = 0; j < workspace_.d; ++j) {
    const double needed = (*column_)[j];
    const double mean = about_->mean()[j];
    const double least = own[j] < 1e-24 * needed ? 1e-10 * needed : 1e-12 * own[j];
    double& pivot = about_->factor()(j, j);
    if (const double floor = std::max(least, 1e-24 * mean * mean);
        needed > 0 && pivot * pivot < floor) {
      pivot = std::sqrt(floor);
    }
  }
}

void Lineariser::Retreat(int index) {
  constexpr double kScales[FitRegion::kNarrowings] = {0.5,  0.25, 0.125, 0.0625, 0.02,
                                                      5e-3, 1e-3, 1e-4,  1e-5,   1e-6};
  const int d = workspace_.d;
  const int shift = index - FitRegion::kNarrowings - 1;
  if (shift >= 0) {
    const double distance = (shift < 2 * d ? 1 : 2) * (shift % 2 == 0 ? 1 : -1);
    for (int i = 0; i < d; ++i) (*column_)[i] = distance * about_->factor()(i, shift / 2 % d);
    workspace_.space.Plus(about_->mean(), column_, about_->mean());
  }
  const double scale = shift < 0 ? kScales[index - 1] : 0.25 / std::sqrt(d);
  for (double& entry : about_->factor().numbers()) entry *= scale;
}

void Lineariser::Rebase(ConstGaussianView gaussian, AffineFitView fit) {
  difference_->factor().Assign(gaussian.factor());
  workspace_.space.Minus(gaussian.mean(), about_->mean(), difference_->mean());
  workspace_.algebra.Rebase(about_->factor(), difference_->matrix(), fit);
}

}  // namespace driftline
