#include "core/filter/measurement_fit.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "core/algebra/finite.h"
#include "core/filter/domain_fault.h"
#include "core/language/quoting.h"
#include "core/noise/tilting.h"

namespace driftline {
namespace {

// What the channel's value is to be compared with.
double Comparable(const ChannelCode& code, double value) {
  return code.logarithmic ? LogOfCount(value) : value;
}

}  // namespace

MeasurementFit::MeasurementFit(Workspace& workspace)
    : workspace_(workspace),
      kernels_(workspace.kernels),
      rule_(kernels_.channel_rule.view()),
      negative_weights_(kernels_.channel_rule.has_negative_weights()),
      lineariser_(workspace, kernels_.channel_rule.order()),
      wanted_(kernels_.channels.size()),
      readings_(wanted_.size()),
      position_(wanted_.size()),
      at_point_(kernels_.correlations_offset + kernels_.file.system.channel_correlations.size()),
      points_(kernels_.sampled_channels > 0 ? workspace.d : 0, rule_.batches, kernels_.lanes),
      at_points_(kernels_.sampled_channels, rule_.batches, kernels_.lanes),
      samples_(at_points_),
      offset_(workspace.d),
      rows_(workspace.d, wanted_.size()),
      scale_rows_(workspace.d, kernels_.weighs ? wanted_.size() : 0),
      spare_(workspace.d, 2) {}

// Turns one batch of an angle's values into offsets from its value at the mean. When a heading is
// barely known, they can be more than half a turn, so each is wrapped about what the gradient
// expects.
void MeasurementFit::Unwrap(const ChannelCode& code, ConstVectorView mean, std::size_t batch,
                            std::span<double> values) {
  const ConstVectorView gradient = code.gradient(at_point_, workspace_.d);
  double expected[8] = {};
  for (int j = 0; j < workspace_.d; ++j) {
    if (gradient[j] == 0 || !AllFinite(gradient[j])) continue;
    const std::span<const double> state = points_(batch, j);
    for (std::size_t k = 0; k < state.size(); ++k)
      expected[k] += gradient[j] * (state[k] - mean[j]);
  }
  for (std::size_t k = 0; k < values.size(); ++k) {
    values[k] =
        expected[k] + Wrapped(code.quantity, values[k] - code.value(at_point_) - expected[k]);
  }
}

// Regresses the channels that need sigma points, in the order of the readings.
void MeasurementFit::Sample(const double* uniforms, ConstGaussianView about) {
  workspace_.algebra.Spread(rule_, about, points_);
  kernels_.at_sigma_points(uniforms, points_.data(), at_points_.data(), wanted_.data(), nullptr,
                           rule_.batches, nullptr);
  samples_.Reshape(fit_->rows());
  for (std::size_t batch = 0; batch < rule_.batches; ++batch) {
    int i = 0;
    for (const LinearReading& reading : readings()) {
      const ChannelCode& code = kernels_.channels[reading.channel];
      if (code.sampled < 0) continue;
      const std::span<double> sample = samples_(batch, i++);
      std::ranges::copy(at_points_(batch, code.sampled), sample.begin());
      if (code.quantity.angle) Unwrap(code, about.mean(), batch, sample);
    }
  }
  fit_->residual().SetZero();
  workspace_.algebra.Regress(rule_, samples_, fit_);
}

Nonlinearity MeasurementFit::Measure(ConstGaussianView unit) const {
  const ConstAffineFitView fit = fit_;
  Nonlinearity result;
  double left_out = 0;
  double variance = 0;
  for (int a = 0, i = 0; i < fit.rows(); ++a) {
    const ChannelCode& code = kernels_.channels[readings_[a].channel];
    if (code.sampled < 0) continue;
    // Far below the sensor's own noise, not even many readings will add up to an error.
    variance += 1e-6 * std::pow(code.std(at_point_), 2) + RoundingVariance(fit.value()[i]);
    const VectorView slope = spare_[0];
    for (int j = 0; j < workspace_.d; ++j) slope[j] = fit.slope()(i, j);
    if (unit) {
      variance += workspace_.algebra.Project(unit, slope, spare_[1]);
    } else {
      for (int j = 0; j < workspace_.d; ++j) variance += slope[j] * slope[j];
    }
    left_out += fit.residual()(i, i);
    // A turning vector is judged whole, since its component along itself has only curvature.
    if (++i < fit.rows() && code.turns) {
      const ChannelCode& next = kernels_.channels[readings_[a + 1].channel];
      if (next.turns && next.quantity.vector == code.quantity.vector) continue;
    }
    result.Note(left_out, variance, workspace_.d + readings_[a].channel);
    left_out = variance = 0;
  }
  return result;
}

// The fits must still be in terms of the Gaussian that they were made over.
void MeasurementFit::BelieveAbout(std::span<const double> values, FitRegion region) {
  int i = 0;
  for (LinearReading& reading : readings()) {
    const ChannelCode& code = kernels_.channels[reading.channel];
    const int row = code.sampled >= 0 ? i++ : -1;
    reading.about = {NAN, NAN};
    if (!code.weighed || !region.about || region.retreat > 0) continue;
    double residual = Comparable(code, values[reading.channel]) - code.value(at_point_);
    double variance = 0;
    if (row >= 0) {
      residual -= fit_->value()[row];
      for (int j = 0; j < workspace_.d; ++j) variance += std::pow(fit_->slope()(row, j), 2);
    } else {
      variance = workspace_.algebra.Project(region.about, code.gradient(at_point_, workspace_.d),
                                            spare_[0]);
    }
    reading.about = {Wrapped(code.quantity, residual), variance};
  }
}

void MeasurementFit::FitScale(LinearReading& reading, ConstGaussianView gaussian,
                              ConstGaussianView about, bool elsewhere) {
  const ChannelCode& code = kernels_.channels[reading.channel];
  LinearScale& scale = reading.scale = {};
  if (code.scale_offset < 0) return;
  const VectorView gradient = code.scale_gradient(at_point_, workspace_.d);
  scale.variance = workspace_.algebra.Project(about ? about : gaussian, gradient, spare_[0]);
  scale.nonlinearity = std::pow(code.scale_curvature(at_point_), 2) * scale.variance;
  if (!AllFinite(scale.nonlinearity)) return;
  for (int j = 0; elsewhere && j < workspace_.d; ++j) scale.offset += gradient[j] * (*offset_)[j];
  scale.row = in_unit_coordinates() ? scale_rows_[reading.channel] : gradient;
  if (in_unit_coordinates()) workspace_.algebra.Project(gaussian, gradient, scale.row);
}

// Returns a channel whose fit is not finite, or -1.
[[gnu::always_inline]] inline int MeasurementFit::Evaluate(ConstUniformsView uniforms,
                                                           std::span<const double> values,
                                                           ConstGaussianView gaussian,
                                                           FitRegion region) {
  const int d = workspace_.d;
  bool elsewhere = false;
  const ConstAffineFitView fit = lineariser_(gaussian, region, [&](ConstGaussianView about) {
    const double* anchored = workspace_.anchors.About(uniforms, about.mean());
    kernels_.at_point(anchored, about.data(), at_point_.data(), wanted_.data(), nullptr, 1,
                      nullptr);
    if (in_unit_coordinates()) Sample(anchored, about);
    if (region.about) about_ = Measure();
    if (kernels_.weighs) [[unlikely]] {
      BelieveAbout(values, region);
    }
    elsewhere = about.data() != gaussian.data();
    if (elsewhere) workspace_.space.Minus(gaussian.mean(), about.mean(), offset_);
    return *fit_;
  });
  for (std::size_t a = 0, i = 0; a < count_; ++a) {
    LinearReading& reading = readings_[a];
    const ChannelCode& code = kernels_.channels[reading.channel];
    double innovation = Comparable(code, values[reading.channel]) - code.value(at_point_);
    double rest = 0;  // of what has to be finite
    reading.noise_std = code.std(at_point_);
    if (code.sampled >= 0) {
      const int row = static_cast<int>(i++);
      innovation -= fit.value()[row];
      reading.row = rows_[a];
      for (int j = 0; j < d; ++j) reading.row[j] = fit.slope()(row, j);
      rest = fit.residual()(row, row);
    } else {
      const VectorView gradient = code.gradient(at_point_, d);
      for (int j = 0; j < d; ++j) rest += gradient[j];
      for (int j = 0; elsewhere && j < d; ++j) innovation -= gradient[j] * (*offset_)[j];
      reading.row = in_unit_coordinates() ? rows_[a] : gradient;
      if (in_unit_coordinates()) workspace_.algebra.Project(gaussian, gradient, reading.row);
    }
    if (!AllFinite(rest, innovation, reading.noise_std * reading.noise_std)) return reading.channel;
    reading.innovation = Wrapped(code.quantity, innovation);
    if (code.weighed) [[unlikely]] {
      FitScale(reading, gaussian, region.about, elsewhere);
    }
  }
  return -1;
}

// Negative weights can make the residuals' covariance indefinite, and that would cancel some of the
// sensors' own noise.
void MeasurementFit::RepairResiduals(Totals& totals) {
  const int n = fit_->rows();
  Algebra& algebra = algebra_by_size_.try_emplace(n, n, kernels_.lanes).first->second;
  repair_.Reshape(n);
  const VectorView variances = repair_->mean();
  const MatrixView factor = repair_->factor();
  const MatrixView residual = fit_->residual();
  variances.SetZero();
  for (int j = 0; j < workspace_.d; ++j) {
    for (int i = 0; i < n; ++i) variances[i] += fit_->slope()(i, j) * fit_->slope()(i, j);
  }
  if (algebra.Cholesky(residual, variances, factor)) return;
  totals.repairs += workspace_.spectrum.Repair(residual, variances, factor) > 0 ? 1 : 0;
  for (int j = 0; j < n; ++j) {
    for (int i = j; i < n; ++i) {
      residual(i, j) = 0;
      for (int k = 0; k < n; ++k) residual(i, j) += factor(i, k) * factor(j, k);
    }
  }
}

void MeasurementFit::AssembleNoise(Totals& totals) {
  if (in_unit_coordinates() && negative_weights_) RepairResiduals(totals);
  const int n = static_cast<int>(count_);
  noise_.Reshape(n);
  const MatrixView noise = noise_;
  const ConstMatrixView residual = fit_->residual();
  noise.SetZero();
  const auto is_sampled = [&](int a) {
    return kernels_.channels[readings_[a].channel].sampled >= 0;
  };
  // Such a reading is taken by itself.
  const auto is_weighed = [&](int a) { return kernels_.channels[readings_[a].channel].weighed; };
  for (int a = 0, i = 0; a < n; ++a) {
    position_[readings_[a].channel] = a;
    if (is_sampled(a)) {
      for (int b = 0, j = 0; b <= a; ++b) {
        if (!is_sampled(b)) continue;
        if (a == b || !(is_weighed(a) || is_weighed(b))) noise(a, b) = residual(i, j);
        ++j;
      }
      ++i;
    }
    noise(a, a) += readings_[a].noise_std * readings_[a].noise_std;
  }
  std::size_t at = kernels_.correlations_offset;
  for (const Correlation& pair : kernels_.file.system.channel_correlations) {
    const double value = at_point_[at++];
    if (wanted_[pair.a] == 0 || wanted_[pair.b] == 0) continue;
    const int a = position_[pair.a];
    const int b = position_[pair.b];
    noise(a, b) += value * readings_[a].noise_std * readings_[b].noise_std;
  }
}

bool MeasurementFit::Linearise(ConstUniformsView uniforms, std::span<const double> values,
                               ConstGaussianView gaussian, ConstGaussianView about, Totals& totals,
                               Problem& problem) {
  count_ = 0;
  int sampled = 0;
  for (int c = 0; c < std::ssize(wanted_); ++c) {
    const bool given = !std::isnan(values[c]);
    wanted_[c] = given ? 1 : 0;
    if (!given) continue;
    readings_[count_++].channel = c;
    sampled += kernels_.channels[c].sampled >= 0 ? 1 : 0;
  }
  fit_.Reshape({sampled, workspace_.d});
  about_ = {};
  if (count_ == 0) return true;

  if (int failing = Evaluate(uniforms, values, gaussian, {about}); failing >= 0) [[unlikely]] {
    int at_mean = failing;
    for (int retreat = 1; failing >= 0; ++retreat) {
      if (retreat > FitRegion::MostRetreats(workspace_.d)) {
        problem = ExplainChannel(kernels_.file, at_mean, uniforms.data(),
                                 (about ? about : gaussian).mean().numbers());
        return false;
      }
      failing = Evaluate(uniforms, values, gaussian, {about, retreat});
      if (retreat == FitRegion::kNarrowings) at_mean = failing;
    }
    ++totals.domain_recoveries;
  }
  for (const LinearReading& reading : readings()) {
    if (reading.noise_std >= 0) continue;
    const std::string& name = kernels_.file.info.channels[reading.channel].name;
    problem = {.column = name,
               .message = fmt::format("the std of the channel {} is {}, but must not be negative",
                                      Quoted(name), reading.noise_std)};
    return false;
  }
  if (!independent()) AssembleNoise(totals);
  return true;
}

}  // namespace driftline
