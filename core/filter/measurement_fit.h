// Linearises the channels that a row gives: y = prediction + rowᵀ·u + N(0, Ω), for each of them.
//
// If every channel goes by its gradient, u is the deviation from the mean and the rows are the
// gradients. If any needs sigma points, u is z, where x = mean + L·z, and the rows are slopes.
#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "core/filter/lineariser.h"
#include "core/filter/state.h"
#include "core/noise/evidence.h"
#include "driftline/estimates.h"

namespace driftline {

// log(std) = log(noise_std) + offset + rowᵀ·u
struct LinearScale {
  VectorView row;  // a view of nothing if the std says nothing of the state
  double offset = 0;
  double variance = 0;      // over the Gaussian that it was fitted about
  double nonlinearity = 0;  // the same
};

struct LinearReading {
  int channel;
  double innovation;  // the reading minus the prediction
  double noise_std;   // the sensor's own
  VectorView row;     // which the caller may overwrite

  // For a channel that is weighed.
  Belief about;  // the residual over the Gaussian that was given to fit about; NaN if there is none
  LinearScale scale;
};

// Not thread-safe. The workspace must outlive it.
class MeasurementFit {
 public:
  explicit MeasurementFit(Workspace& workspace);

  // `values` has one entry per channel, with NaN for not given. `about` may be left out. On failure
  // it fills in `problem`.
  bool Linearise(ConstUniformsView uniforms, std::span<const double> values,
                 ConstGaussianView gaussian, ConstGaussianView about, Totals& totals,
                 Problem& problem);

  std::span<LinearReading> readings() { return {readings_.data(), count_}; }
  bool in_unit_coordinates() const { return fit_->rows() > 0; }
  bool independent() const {
    return !in_unit_coordinates() && kernels_.file.system.channel_correlations.empty();
  }

  // Ω's lower triangle, in the order of the readings. Only if they are not independent.
  MatrixView noise() { return noise_; }

  // How the sampled channels' fits compare with an estimate: that in which z has this Gaussian, or
  // else the filter's before the update.
  Nonlinearity Measure(ConstGaussianView unit = {}) const;

  // The same against the Gaussian that they were to be fitted about, if one was given.
  Nonlinearity nonlinearity_about() const { return about_; }

 private:
  int Evaluate(ConstUniformsView uniforms, std::span<const double> values,
               ConstGaussianView gaussian, FitRegion region);
  void Unwrap(const ChannelCode& code, ConstVectorView mean, std::size_t batch,
              std::span<double> values);
  void Sample(const double* uniforms, ConstGaussianView about);
  void BelieveAbout(std::span<const double> values, FitRegion region);
  void FitScale(LinearReading& reading, ConstGaussianView gaussian, ConstGaussianView about,
                bool elsewhere);
  void AssembleNoise(Totals& totals);
  void RepairResiduals(Totals& totals);

  Workspace& workspace_;
  const Kernels& kernels_;
  RuleView rule_;
  bool negative_weights_;
  Lineariser lineariser_;
  std::vector<std::uint8_t> wanted_;
  std::vector<LinearReading> readings_;
  std::size_t count_ = 0;
  std::vector<int> position_;  // of each channel among the readings
  Nonlinearity about_;
  Buffer at_point_;
  Points points_;
  Points at_points_;
  Points samples_;            // of the channels that the row gives
  Owned<AffineFitView> fit_;  // of those
  Owned<VectorView> offset_;  // of the filter's mean from where the gradients were taken
  Sequence<VectorView> rows_;
  Sequence<VectorView> scale_rows_;
  mutable Sequence<VectorView> spare_;
  Owned<MatrixView> noise_;
  Owned<GaussianView> repair_;
  std::map<int, Algebra> algebra_by_size_;
};

}  // namespace driftline
