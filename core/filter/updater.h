// Conditions a Gaussian on one row's readings, jointly.
//
// The readings are linearised together and their noises are decorrelated by elimination. Taking
// them one at a time after that is exact, and needs no matrix to be inverted.
#pragma once

#include <span>
#include <vector>

#include "core/filter/weigher.h"

namespace driftline {

// A Gate in the units that the filter works in.
struct GateLimits {
  GateLimits() = default;
  explicit GateLimits(const Gate& gate);

  double squared_threshold = INFINITY;  // of the normalised innovation
  std::uint32_t patience = 1;
};

// Not thread-safe. The workspace must outlive it.
class Updater {
 public:
  explicit Updater(Workspace& workspace);

  // Returns the Gaussian of the deviation from `gaussian`'s mean, which stays valid until the next
  // call. On failure it returns a view of nothing and fills in `problem`. Of the state, it changes
  // only the totals.
  ConstGaussianView Update(ConstUniformsView uniforms, std::span<const double> values,
                           ConstGaussianView gaussian, const RowPlan& plan, const GateLimits& gate,
                           FilterState& state, Problem& problem);

  // Adds the last update's readings to the state's channels and misfit.
  void Record(const GateLimits& gate, FilterState& state) const;

  // The last update's fits, and how they compare with its result.
  const MeasurementFit& fit() const { return fit_; }
  const Weigher& weigher() const { return weigher_; }
  Nonlinearity nonlinearity() const {
    return fit_.in_unit_coordinates() ? fit_.Measure(unit_) : Nonlinearity();
  }

  // Of the last successful update.
  std::span<const Reading> readings() const { return std::span(readings_).first(count_); }
  bool held_back() const { return held_back_; }  // any reading, so that it is not yet used in full

 private:
  bool IsWeighed(const LinearReading& fit) const {
    return kernels_.weighs && kernels_.channels[fit.channel].weighed && fit.noise_std > 0;
  }
  double LeftOut(int a);
  void HoldBack(int a);
  bool Screen(std::span<const double> values, bool cautious, ConstGaussianView gaussian,
              const GateLimits& gate, std::span<const ChannelState> channels, Totals& totals,
              Problem& problem);
  bool Decorrelate(int a, Problem& problem);
  bool Absorb(int a, double value, GaussianView target, Totals& totals, Problem& problem);
  void ZeroExactRows(ConstGaussianView gaussian);
  Problem Fault(int a, std::string_view cause) const;

  const Kernels& kernels_;
  Algebra& algebra_;
  bool checks_;
  MeasurementFit fit_;
  Weigher weigher_;
  std::vector<Reading> readings_;
  int count_ = 0;
  bool any_exact_ = false;
  bool held_back_ = false;
  bool loading_is_current_ = false;
  double projected_variance_ = 0;
  std::vector<double> noise_variances_;  // before elimination
  Owned<VectorView> loading_;
  Owned<GaussianView> unit_;
  Owned<GaussianView> posterior_;
  Owned<VectorView> variances_;
};

}  // namespace driftline
