// The dense linear algebra of filtering and smoothing, in square-root form.
#pragma once

#include "core/algebra/points.h"
#include "core/algebra/views.h"

namespace driftline {

// The routines for d states, with their working memory. Outputs overlap no input unless that is
// said. Nothing here adds to a state's mean: that is for StateSpace. Not thread-safe.
class Algebra {
 public:
  // The processor must have that many SIMD lanes: 2, 4 or 8.
  Algebra(int d, int lanes) : d_(d), routines_(&RoutinesFor(d, lanes)), scratch_(ScratchSize(d)) {}

  int d() const { return d_; }

  // points = mean + factor·z, for each z of the rule.
  void Spread(const RuleView& rule, ConstGaussianView gaussian, Points& points) const {
    assert(points.rows() == d_ && points.batches() == rule.batches);
    routines_->spread(d_, rule, Data(gaussian), points.data());
  }

  // out = matrix·x, at each point x.
  void Transform(ConstMatrixView matrix, const Points& points, Points& out) const {
    assert(points.rows() == d_ && out.rows() == d_ && points.batches() == out.batches());
    routines_->transform(d_, Data(matrix), points.data(), points.batches(), out.data());
  }

  // Regresses functions on z, given their values at the rule's points. The covariance of what the
  // map leaves out is added to the fit's residual.
  void Regress(const RuleView& rule, const Points& values, AffineFitView fit) {
    assert(fit.shape() == Shape(values.rows(), d_) && values.batches() == rule.batches);
    if (const std::size_t size = values.count() * Stride(fit.rows()); columns_.size() < size)
      columns_.resize(size);
    routines_->regress(d_, fit.rows(), rule, values.data(), fit.data(), fit.residual().data(),
                       columns_.data());
  }

  // Turns a fit in z, where x = origin + factor·z, into the same map in z', where x = origin + u +
  // X·z'. `coordinates` is [u | X].
  void Rebase(ConstMatrixView factor, ConstMatrixView coordinates, AffineFitView fit) {
    assert(coordinates.columns() == d_ + 1 && fit.columns() == d_);
    routines_->rebase(d_, fit.rows(), Data(factor), Data(coordinates), fit.data(), Scratch());
  }

  // The same Gaussian with a square factor whose first columns alone move these states, which are
  // in ascending order: the first state by one column, the second by two, and so on. `mirrors` gets
  // a column of d + 1 numbers for each.
  void Align(std::span<const int> states, ConstGaussianView gaussian, GaussianView out,
             MatrixView mirrors) const {
    assert(mirrors.shape() == Shape(d_ + 1, std::ssize(states)) && std::ranges::is_sorted(states));
    routines_->align(d_, states.data(), mirrors.columns(), Data(gaussian), Data(out),
                     mirrors.data());
  }

  // Turns a fit over that factor into the same map over the original one.
  void Unalign(std::span<const int> states, ConstMatrixView mirrors, AffineFitView fit) const {
    assert(mirrors.shape() == Shape(d_ + 1, std::ssize(states)) && fit.columns() == d_);
    routines_->unalign(d_, fit.rows(), states.data(), mirrors.columns(), mirrors.data(),
                       fit.slope().data());
  }

  // The lower factor of a covariance, of which only the lower triangle is read. False if it is
  // indefinite beyond rounding, which is judged against `variances` too, or is not finite.
  bool Cholesky(ConstMatrixView covariance, ConstVectorView variances, MatrixView factor) {
    return routines_->cholesky(d_, Data(covariance), Data(variances), Data(factor), Scratch());
  }

  // The factor of x' = x + increment, and the step back from it. With the prior's factor L, the
  // increment's slope B, the gain G and the step's noise N, it triangularises
  //
  //   [L + B  noise]      [L'    0]
  //   [L      0    ]  →   [G·L'  N].
  //
  // `noise` is the lower factor of the increment's residual, or if `repaired` any square factor of
  // what is to stand for it. False if L' is not finite.
  bool Predict(ConstGaussianView prior, ConstAffineFitView increment, ConstMatrixView noise,
               bool repaired, LinkView next) {
    return routines_->predict(d_, Data(prior), Data(increment),
                              repaired ? nullptr : increment.residual().data(), Data(noise),
                              Data(next), next.step().data(), Scratch());
  }

  // loading = factorᵀ·h, so that hᵀx = hᵀmean + loadingᵀz. Returns its variance.
  double Project(ConstGaussianView gaussian, ConstVectorView h, VectorView loading) const {
    return routines_->project(d_, Data(gaussian.factor()), Data(h), Data(loading));
  }

  // Conditions a deviation, in place, on loadingᵀz + N(0, noise_variance) = innovation. A
  // noise variance below -|loading|² widens it instead.
  void Condition(GaussianView deviation, ConstVectorView loading, double noise_variance,
                 double innovation) const {
    routines_->condition(d_, Data(deviation), Data(loading), noise_variance, innovation);
  }

  // Writes the factor and the step after an update that gave `deviation` from the prior's mean. The
  // step's argument is the deviation from the mean, so it shifts too. `step` may be out's own.
  void Correct(ConstStepView step, ConstGaussianView deviation, LinkView out) const {
    routines_->correct(d_, Data(step), Data(deviation), Data(out));
  }

  // The Gaussian of e_k, given that of e_{k+1}. `earlier` may be `later`.
  void StepBack(ConstStepView step, ConstGaussianView later, GaussianView earlier) {
    routines_->apply(d_, Data(step), Data(later), Data(earlier), Scratch());
  }

  // The single step that equals taking `later`, then `earlier`. `out` may be either.
  void Compose(ConstStepView earlier, ConstStepView later, StepView out) {
    routines_->compose(d_, Data(earlier), Data(later), Data(out), Scratch());
  }

  // The Gaussian of the deviation from the mean.
  void Centre(ConstGaussianView gaussian, GaussianView deviation) const {
    routines_->centre(d_, Data(gaussian), Data(deviation));
  }

  // out += left·right
  void MultiplyAdd(ConstMatrixView left, ConstMatrixView right, MatrixView out) const {
    assert(left.shape() == Shape(d_) && right.shape() == out.shape());
    routines_->multiply_add(d_, left.data(), Data(right), right.columns(), out.data());
  }
  void MultiplyAdd(ConstMatrixView left, ConstVectorView right, VectorView out) const {
    routines_->multiply_add(d_, Data(left), Data(right), 1, Data(out));
  }

  // out = a + b, where `out` may be either. False if it is not finite.
  bool Add(ConstVectorView a, ConstVectorView b, VectorView out) const {
    return routines_->add(d_, Data(a), Data(b), Data(out));
  }

  void Variances(ConstGaussianView gaussian, VectorView out) const {
    routines_->variances(d_, Data(gaussian.factor()), Data(out));
  }

  // Whether the square of a matrix's largest singular value is below `bound`.
  bool NormIsBelow(ConstMatrixView matrix, double bound) {
    return routines_->norm_is_below(d_, Data(matrix), bound, Scratch());
  }

 private:
  template <class View>
  auto Data(View view) const -> decltype(view.data()) {
    assert(view.rows() == d_);
    return view.data();
  }
  double* Scratch() { return scratch_.data(); }

  int d_;
  const Routines* routines_;
  Buffer scratch_;
  Buffer columns_;  // one for each point of a regression
};

}  // namespace driftline
