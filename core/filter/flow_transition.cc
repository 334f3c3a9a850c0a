// Carries the same sigma points across a whole step, however long, along the drift's flow.
//
// Drawing the points again after each short step would treat one error of linearisation as many
// independent ones, and a truncated series needs countless steps for stiff or noiseless dynamics.
// So this integrates all the points together, by Bader and Deuflhard's linearly implicit midpoint
// rule over 2, 4, 6... equal parts h of a step:
//
//   Δ_0 = W·(a(x_0) + h·∂a/∂t)      Δ_k = Δ_{k-1} + 2·W·(a(x_k) - Δ_{k-1}/h)      W = h·(I - h·J)⁻¹
//
// with x_{k+1} = x_k + Δ_k, and the last point smoothed. Its error is a series in h², which is
// extrapolated to zero until two orders agree. The noise follows the dynamics as
// linearised at the points' mean. That holds only while the drift is nearly affine across the
// noise, which is the error that this transition reports.
#include <algorithm>
#include <cmath>

#include "core/algebra/finite.h"
#include "core/algebra/resolvent.h"
#include "core/filter/discretisation.h"
#include "core/filter/lineariser.h"
#include "core/filter/transition.h"

namespace driftline {
namespace {

class FlowTransition final : public Transition {
 public:
  FlowTransition(Workspace& workspace, const CompiledMethod& method)
      : Transition(workspace.d),
        workspace_(workspace),
        kernels_(workspace.kernels),
        method_(method),
        rule_(method.rule.view()),
        uniforms_(kernels_.file.Uniforms()),
        start_(workspace.d, rule_.batches, kernels_.lanes),
        moved_(start_),
        here_(start_),
        first_rate_(start_),
        rate_(start_),
        stage_(start_),
        delta_(start_),
        change_(start_),
        table_(kMostRows, start_),
        lineariser_(workspace, method.rule.order()),
        discretiser_(workspace.algebra),
        halves_(2, Discretisation(workspace.d)),
        coefficients_(workspace.d, 2),
        noises_(workspace.d, 4),
        resolvent_(workspace.d),
        centre_(workspace.d),
        variances_(workspace.d),
        fit_(workspace.d) {}

  AffineFitView Linearise(ConstUniformsView uniforms, ConstGaussianView about) override {
    workspace_.algebra.Spread(rule_, about, start_);
    std::copy_n(uniforms.data(), uniforms_.size(), uniforms_.begin());
    start_time_ = uniforms.time();
    elapsed_ = 0;
    next_step_ = uniforms.step_length();
    std::ranges::fill(moved_.numbers(), 0.0);
    noise().SetZero();
    return Extend(uniforms.step_length());
  }

  AffineFitView Extend(double length) override {
    error_ = {.steps = 0};
    const bool finite = Integrate(length);
    fit_->residual().SetZero();
    workspace_.algebra.Regress(rule_, moved_, fit_);
    for (int i = 0; i < workspace_.d; ++i) left_out()[i] = fit_->residual()(i, i);
    std::ranges::transform(noise().numbers(), fit_->residual().numbers(), fit_->residual().data(),
                           std::plus());
    if (!finite) fit_->value()[0] = error_.ratio = NAN;
    return fit_;
  }

  StepError Error(ConstGaussianView /*about*/, ConstVectorView /*variances*/) override {
    return error_;
  }

  double ErrorOrder() const override { return 1.5; }

 private:
  static constexpr int kMostRows = 6;

  MatrixView noise() { return noises_[0]; }

  bool Integrate(double length) {
    if (!Arrive()) return false;
    const bool noisy = kernels_.file.system.increments > 0;
    for (std::size_t tries = 0, next_check = 4; elapsed_ < length; ++tries) {
      const double remaining = length - elapsed_;
      const double longest =
          std::min(next_step_,
                   method_.LongestStep(kernels_, uniforms_.data(), centre_, length, error_.steps));
      if (tries > 3 * kernels_.max_substeps ||
          kernels_.TooManySteps(error_.steps, remaining / longest)) {
        error_.exhausted = true;
        return false;
      }
      const bool last = longest >= 0.999 * remaining;
      const double h = last ? remaining : longest;
      const int rows = Extrapolate(h, remaining, noisy, elapsed_ == 0 && h < 1e-13 * length);
      if (rows == 0 || (noisy && !GatherNoise(h, h < 1e-3 * length))) {
        if (h < 1e-15 * length) return false;
        next_step_ = h / 3;
        continue;
      }
      std::ranges::transform(moved_.numbers(), change_.numbers(), moved_.data(), std::plus());
      elapsed_ = last ? length : elapsed_ + h;
      next_step_ = std::max(last ? next_step_ : 0, h * (rows < 5 ? 2 : rows == 5 ? 1.4 : 1));
      if (!Arrive()) return false;
      if (++error_.steps != next_check && !last) continue;
      next_check *= 2;
      error_.ratio = noisy ? Bend() : 0;
      error_.reached = elapsed_ / length;
      if (!last && error_.ratio > kHopelessBend) break;
    }
    return true;
  }

  void Drift(double elapsed, const Points& points, Points& rate) {
    uniforms_[kTimeSlot] = start_time_ + elapsed;
    kernels_.drift(uniforms_.data(), points.data(), rate.data(), nullptr, nullptr, rule_.batches,
                   nullptr);
  }

  // The drift, its Jacobian and Γ at the mean of `points`, which goes to `centre_`.
  void CoefficientsAt(double elapsed, const Points& points, AffineFitView out) {
    uniforms_[kTimeSlot] = start_time_ + elapsed;
    points.Mean(rule_, centre_);
    kernels_.Coefficients(uniforms_.data(), centre_, out);
    if (!AllFinite(out.slope().numbers())) out.slope().SetZero();  // any J gives a valid step
  }

  // Evaluates the equations where the points now are.
  bool Arrive() {
    std::ranges::transform(start_.numbers(), moved_.numbers(), here_.data(), std::plus());
    Drift(elapsed_, here_, first_rate_);
    CoefficientsAt(elapsed_, here_, coefficients_[0]);
    return AllFinite(first_rate_.numbers()) && AllFinite(coefficients_[0].residual().numbers());
  }

  // Sets `change_` to the points' changes over a step.
  void Midpoint(double h, int parts) {
    const double part = h / parts;
    const std::span<const double> here = here_.numbers();
    const std::span<double> change = change_.numbers(), delta = delta_.numbers(),
                            rate = rate_.numbers(), stage = stage_.numbers();
    Resolvent(coefficients_[0].slope(), part, resolvent_);
    if (method_.drift_varies_in_time) {
      constexpr double kNudge = 1.0 / 1024;
      Drift(elapsed_ + kNudge * part, here_, rate_);
      std::ranges::transform(first_rate_.numbers(), rate, rate.begin(),
                             [](double now, double soon) { return now + (soon - now) / kNudge; });
    }
    workspace_.algebra.Transform(resolvent_, method_.drift_varies_in_time ? rate_ : first_rate_,
                                 delta_);
    std::ranges::copy(delta, change.begin());
    for (int k = 1; k <= parts; ++k) {
      for (std::size_t i = 0; i < here.size(); ++i) stage[i] = here[i] + change[i];
      Drift(elapsed_ + k * part, stage_, rate_);
      const double inverse = 1 / part;
      for (std::size_t i = 0; i < here.size(); ++i) rate[i] -= delta[i] * inverse;
      workspace_.algebra.Transform(resolvent_, rate_, stage_);
      if (k == parts) break;
      for (std::size_t i = 0; i < here.size(); ++i) change[i] += delta[i] += 2 * stage[i];
    }
    for (std::size_t i = 0; i < here.size(); ++i) change[i] += stage[i];
  }

  // Returns how many rows of the table it took for `change_` to be accurate, or 0 if none was.
  int Extrapolate(double h, double remaining, bool noisy, bool vanishing) {
    if (noisy) HalfOfNoise(0, h, noise(), noises_[1]);
    double last_error = INFINITY;
    for (int row = 1; row <= kMostRows; ++row) {
      Midpoint(h, 2 * row);
      // Aitken and Neville's scheme. The last correction is the estimate of the error.
      const std::span<double> value = change_.numbers();
      const std::span<double> correction = rate_.numbers();
      for (int column = 1; column < row; ++column) {
        const std::span<double> before = table_[column - 1].numbers();
        const double weight = 1 / (std::pow(static_cast<double>(row) / (row - column), 2) - 1);
        for (std::size_t i = 0; i < value.size(); ++i) {
          correction[i] = weight * (value[i] - before[i]);
          before[i] = value[i];
          value[i] += correction[i];
        }
      }
      table_[row - 1] = change_;
      if (row == 1) continue;
      const double error = SquaredError(noisy ? h / remaining : 0);
      if (error <= 1 || (vanishing && AllFinite(error))) return row;
      if (!(error < last_error)) break;
      last_error = error;
    }
    return 0;
  }

  // Against the noise, and against the points' own spread. With no noise to cover them, errors add
  // up for ever, so that yardstick is far shorter.
  double SquaredError(double share_of_noise) {
    const double tolerance = method_.settings.tolerance;
    const auto count = static_cast<double>(rule_.batches * kernels_.lanes);
    double error = 0;
    for (int i = 0; i < workspace_.d; ++i) {
      const double state = here_(0, i)[0];
      const double change = change_(0, i)[0];
      double defect = 0;
      double spread = 0;
      for (std::size_t b = 0; b < rule_.batches; ++b) {
        for (int k = 0; k < kernels_.lanes; ++k) {
          defect += std::pow(rate_(b, i)[k], 2);
          spread += std::pow(here_(b, i)[k] - state + change_(b, i)[k] - change, 2);
        }
      }
      const double noise = share_of_noise > 0 ? share_of_noise * noises_[1](i, i) : 0;
      error += defect / (tolerance * tolerance * (0.1 * count * noise + kShareOfVariance * spread) +
                         count * (1e-20 * change * change + 1e-28 * state * state) + 1e-300);
    }
    return error;
  }

  // Carries a noise's covariance over half a step, with the coefficients of one of its ends.
  void HalfOfNoise(int end, double h, ConstMatrixView before, MatrixView after) {
    discretiser_.Exactly(coefficients_[end].slope(), coefficients_[end].residual(), h / 2,
                         halves_[end]);
    discretiser_.Propagate(halves_[end], before, after);
  }

  // Adds the step's noise, unless the coefficients at its two ends differ too much for that.
  bool GatherNoise(double h, bool regardless) {
    std::ranges::transform(here_.numbers(), change_.numbers(), stage_.data(), std::plus());
    CoefficientsAt(elapsed_ + h, stage_, coefficients_[1]);
    HalfOfNoise(1, h, noise(), noises_[2]);
    for (int i = 0; i < workspace_.d; ++i) {
      const double sum = noises_[1](i, i) + noises_[2](i, i);
      const double first = (*halves_[0].noise)(i, i);
      const double second = (*halves_[1].noise)(i, i);
      if (!AllFinite(sum)) return false;
      if (regardless) continue;
      if (std::abs(noises_[1](i, i) - noises_[2](i, i)) > 0.1 * sum ||
          std::abs(first - second) > 0.2 * (first + second) + 0.01 * sum) {
        return false;
      }
    }
    discretiser_.Propagate(halves_[1], noises_[1], noise());
    return true;
  }

  // How far the drift bends across the noise gathered so far: the spread that this would add to a
  // state, against what is allowed.
  double Bend() {
    const int d = workspace_.d;
    Algebra& algebra = workspace_.algebra;
    Owned<GaussianView>& cloud = cloud_;
    cloud.Reshape(d);
    cloud->mean().Assign(centre_);
    for (int i = 0; i < d; ++i) (*variances_)[i] = noise()(i, i);
    algebra.Cholesky(noise(), variances_, cloud->factor());
    const ConstAffineFitView drift = lineariser_(cloud, {}, [&](ConstGaussianView about) {
      algebra.Spread(rule_, about, stage_);
      Drift(elapsed_, stage_, rate_);
      fit_->residual().SetZero();
      algebra.Regress(rule_, rate_, fit_);
      return *fit_;
    });
    if (!AllFinite(drift.numbers())) return kHopelessBend;  // the noise reaches the domain's edge
    cloud->mean().SetZero();
    for (int i = 0; i < d; ++i) {
      // A state that relaxes quickly forgets most of what was added to it.
      const double decay = std::max(-coefficients_[0].slope()(i, i), 0.0);
      cloud->mean()[i] = drift.residual()(i, i) * std::pow(elapsed_ / (2 + decay * elapsed_), 2);
    }
    fit_->residual().Assign(noise());
    algebra.Regress(rule_, here_, fit_);
    Nonlinearity bend;
    for (int i = 0; i < d; ++i) {
      double variance = fit_->residual()(i, i);
      for (int j = 0; j < d; ++j) variance += std::pow(fit_->slope()(i, j), 2);
      bend.Note(cloud->mean()[i], variance + RoundingVariance((*centre_)[i]), i);
    }
    constexpr double kAllowed = 0.1;  // of a variance
    return std::sqrt(bend.ratio / kAllowed);
  }

  Workspace& workspace_;
  const Kernels& kernels_;
  const CompiledMethod& method_;
  RuleView rule_;
  std::vector<double> uniforms_;
  double start_time_ = 0;
  double elapsed_ = 0;
  double next_step_ = 0;
  StepError error_;
  Points start_;
  Points moved_;  // from there, which keeps its digits far from the origin
  Points here_;
  Points first_rate_;
  Points rate_;
  Points stage_;
  Points delta_;
  Points change_;
  std::vector<Points> table_;
  Lineariser lineariser_;
  Discretiser discretiser_;
  std::vector<Discretisation> halves_;
  Sequence<AffineFitView> coefficients_;  // at the start of a step, and at its end
  Sequence<MatrixView> noises_;           // so far, and half a step on with each end's coefficients
  Owned<MatrixView> resolvent_;
  Owned<VectorView> centre_;
  Owned<VectorView> variances_;
  Owned<GaussianView> cloud_;
  Owned<AffineFitView> fit_;
};

}  // namespace

std::unique_ptr<Transition> MakeFlowTransition(Workspace& workspace, const CompiledMethod& method) {
  return std::make_unique<FlowTransition>(workspace, method);
}

}  // namespace driftline
