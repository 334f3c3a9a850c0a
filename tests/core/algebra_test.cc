// Each routine against plain Eigen, at every size that has its own code and at every SIMD width.
#include "core/algebra/algebra.h"

#include <Eigen/Dense>
#include <gtest/gtest.h>

#include <random>

#include "core/algebra/finite.h"
#include "core/algebra/resolvent.h"
#include "core/algebra/spectrum.h"
#include "core/codegen/host.h"
#include "core/filter/quadrature.h"
#include "core/filter/space.h"

namespace driftline {
namespace {

using Dense = Eigen::MatrixXd;

Dense ToDense(ConstMatrixView view) {
  Dense dense(view.rows(), view.columns());
  for (int j = 0; j < view.columns(); ++j) {
    for (int i = 0; i < view.rows(); ++i) dense(i, j) = view(i, j);
  }
  return dense;
}
Dense ToDense(ConstVectorView view) {
  return ToDense(ConstMatrixView(view.data(), {view.rows(), 1}));
}

void Fill(MatrixView view, const Dense& dense) {
  for (int j = 0; j < view.columns(); ++j) {
    for (int i = 0; i < view.rows(); ++i) view(i, j) = dense(i, j);
  }
}
void Fill(VectorView view, const Dense& dense) {
  Fill(MatrixView(view.data(), {view.rows(), 1}), dense);
}

Dense Times(const Dense& a, const Dense& b) { return a.lazyProduct(b); }
Dense Square(const Dense& factor) { return Times(factor, factor.transpose()); }
Dense Covariance(ConstGaussianView gaussian) { return Square(ToDense(gaussian.factor())); }

testing::AssertionResult Near(const Dense& actual, const Dense& expected) {
  const double error = (actual - expected).norm();
  if (error <= 1e-9 * (1 + expected.norm())) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "off by " << error;
}

bool IsLower(ConstMatrixView factor) { return ToDense(factor).isLowerTriangular(0); }

// The size, the lanes, and whether factors are singular.
class Routine : public testing::TestWithParam<std::tuple<int, int, bool>> {
 protected:
  Dense Random(int rows, int columns) {
    Dense dense(rows, columns);
    for (int i = 0; i < dense.size(); ++i)
      dense(i) = std::uniform_real_distribution(-1.0, 1.0)(random_);
    return dense;
  }

  // If singular, one state is known exactly and another has no variance of its own.
  Dense Factor() {
    Dense factor = Random(d_, d_) / d_ + Dense::Identity(d_, d_) * 2;
    if (singular_) factor.row(d_ - 1).setZero(), factor.col(d_ / 2).setZero();
    return factor.triangularView<Eigen::Lower>();
  }

  Owned<GaussianView> Gaussian() {
    Owned<GaussianView> gaussian(d_);
    Fill(gaussian->mean(), Random(d_, 1));
    Fill(gaussian->factor(), Factor());
    return gaussian;
  }

  Owned<StepView> Step() {
    Owned<StepView> step(d_);
    step->intercept().Assign(Gaussian());
    Dense gain = Random(d_, d_);
    if (singular_) gain.row(d_ - 1).setZero();
    Fill(step->gain(), gain);
    return step;
  }

  const int d_ = std::get<0>(GetParam());
  const int lanes_ = std::min(std::get<1>(GetParam()), HostLanes());
  const bool singular_ = std::get<2>(GetParam());
  std::mt19937 random_{static_cast<unsigned>(d_)};
  Algebra algebra_{d_, lanes_};
};

TEST_P(Routine, SpreadsAndRegresses) {
  const std::vector<SigmaPoint> rule =
      MakeRule({.quadrature = Quadrature::kUnscented, .beta = 2}, d_);
  const PackedRule packed(rule, lanes_);
  const Owned<GaussianView> gaussian = Gaussian();
  Points points(d_, packed.view().batches, lanes_);
  algebra_.Spread(packed.view(), gaussian, points);
  for (const int n : {1, 2, 3, d_, d_ + 3}) {
    const Dense mixing = Random(n, d_);
    Points values(n, points.batches(), lanes_);
    std::vector<Dense> y;
    Dense map = Dense::Zero(n, d_ + 1);
    const auto extended = [&](const SigmaPoint& point) {
      Dense z = Dense::Ones(d_ + 1, 1);
      for (int i = 0; i < d_; ++i) z(i + 1) = point.z[i];
      return z;
    };
    for (std::size_t p = 0; p < rule.size(); ++p) {
      const Dense x = Times(ToDense(gaussian->matrix()), extended(rule[p]));
      for (int i = 0; i < d_; ++i) ASSERT_NEAR(points(p / lanes_, i)[p % lanes_], x(i), 1e-12);
      y.emplace_back(Times(mixing, x).array().sin());
      for (int i = 0; i < n; ++i) values(p / lanes_, i)[p % lanes_] = y[p](i);
      map += rule[p].mean_weight * Times(y[p], extended(rule[p]).transpose());
    }
    Dense residual = Dense::Identity(n, n);
    for (std::size_t p = 0; p < rule.size(); ++p) {
      residual += rule[p].covariance_weight * Square(y[p] - Times(map, extended(rule[p])));
    }
    Owned<AffineFitView> fit(Shape(n, d_));
    fit->residual().SetIdentity();
    algebra_.Regress(packed.view(), values, fit);
    EXPECT_TRUE(Near(ToDense(fit->map()), map));
    EXPECT_TRUE(Near(ToDense(fit->residual()).selfadjointView<Eigen::Lower>(), residual));
  }
}

TEST_P(Routine, AlignsAFactorWithSomeStatesAndBack) {
  const Owned<GaussianView> gaussian = Gaussian();
  std::vector<int> states;
  for (int i = (d_ - 1) % 2; i < d_; i += 2) states.push_back(i);
  Owned<GaussianView> aligned(d_);
  Owned<MatrixView> mirrors(Shape(d_ + 1, static_cast<int>(states.size())));
  algebra_.Align(states, gaussian, aligned, mirrors);
  EXPECT_TRUE(Near(ToDense(aligned->mean()), ToDense(gaussian->mean())));
  EXPECT_TRUE(Near(Covariance(aligned), Covariance(gaussian)));
  for (int k = 0; k < std::ssize(states); ++k) {
    EXPECT_LT(ToDense(aligned->factor()).row(states[k]).tail(d_ - k - 1).norm(), 1e-12);
  }
  const Dense map = Random(d_ + 1, d_);
  Owned<AffineFitView> fit(Shape(d_ + 1, d_));
  Fill(fit->slope(), Times(map, ToDense(aligned->factor())));
  algebra_.Unalign(states, mirrors, fit);
  EXPECT_TRUE(Near(ToDense(fit->slope()), Times(map, ToDense(gaussian->factor()))));
}

TEST_P(Routine, RebasesAFit) {
  const Owned<GaussianView> over = Gaussian();
  const Dense map = Random(d_ + 1, d_);
  const Dense factor = ToDense(over->factor());
  Owned<AffineFitView> fit(Shape(d_ + 1, d_));
  Fill(fit->slope(), Times(map, factor));
  Owned<GaussianView> other = Gaussian();  // which may vary only where the first does
  Fill(other->matrix(), Times(factor, ToDense(other->matrix())));
  algebra_.Rebase(over->factor(), other->matrix(), fit);
  EXPECT_TRUE(Near(ToDense(fit->map()), Times(map, ToDense(other->matrix()))));
}

TEST_P(Routine, TransformsPointsByAResolvent) {
  const Dense jacobian = ToDense(Step()->gain());
  Owned<MatrixView> given(d_);
  Owned<MatrixView> resolvent(d_);
  Fill(given, jacobian);
  Resolvent(given, 0.1, resolvent);
  const Dense identity = Dense::Identity(d_, d_);
  EXPECT_TRUE(Near(Times(identity - 0.1 * jacobian, ToDense(*resolvent)), 0.1 * identity));

  const Dense x = Random(d_, 2 * lanes_);
  Points points(d_, 2, lanes_);
  Points moved = points;
  for (int n = 0; n < x.size(); ++n) points(n / d_ / lanes_, n % d_)[n / d_ % lanes_] = x(n);
  algebra_.Transform(resolvent, points, moved);
  const Dense expected = Times(ToDense(*resolvent), x);
  for (int n = 0; n < x.size(); ++n) {
    EXPECT_NEAR(moved(n / d_ / lanes_, n % d_)[n / d_ % lanes_], expected(n), 1e-12);
  }
}

TEST_P(Routine, FactorisesOrSaysThatItCannot) {
  const Dense expected = Square(Factor());
  Owned<MatrixView> covariance(d_);
  Owned<MatrixView> factor(d_);
  const Owned<VectorView> variances(d_);
  Fill(covariance, expected.triangularView<Eigen::Lower>());
  ASSERT_TRUE(algebra_.Cholesky(covariance, variances, factor));
  EXPECT_TRUE(IsLower(factor));
  EXPECT_TRUE(Near(Square(ToDense(*factor)), expected));
  EXPECT_EQ(Spectrum().Repair(covariance, variances, factor), 0);
  EXPECT_TRUE(Near(Square(ToDense(*factor)), expected));
  (*covariance)(0, 0) = -1;
  EXPECT_FALSE(algebra_.Cholesky(covariance, variances, factor));
  EXPECT_GT(Spectrum().Repair(covariance, variances, factor), 0.5);
}

TEST_P(Routine, PredictsAndGivesTheStepBack) {
  const Owned<GaussianView> prior = Gaussian();
  const Owned<GaussianView> noise = Gaussian();
  Owned<AffineFitView> increment(d_);
  const Dense before = ToDense(prior->factor());
  const Dense after = before + Times(ToDense(Step()->gain()), before) / d_;
  Fill(increment->slope(), after - before);
  Fill(increment->residual(), Covariance(noise));
  for (const bool repaired : {false, true}) {
    Owned<LinkView> next(d_);
    ASSERT_TRUE(algebra_.Predict(prior, increment, noise->factor(), repaired, next));
    const Dense predicted = Square(after) + Covariance(noise);
    const Dense gain = ToDense(next->step().gain());
    EXPECT_TRUE(IsLower(next->gaussian().factor()) && IsLower(next->step().noise()));
    EXPECT_TRUE(Near(Covariance(next->gaussian()), predicted));
    EXPECT_TRUE(Near(Times(gain, predicted), Times(before, after.transpose())));
    EXPECT_TRUE(
        Near(Covariance(next->step().intercept()) + Times(Times(gain, predicted), gain.transpose()),
             Covariance(prior)));
  }
  increment->slope()(0, 0) = NAN;
  EXPECT_FALSE(algebra_.Predict(prior, increment, noise->factor(), false, Owned<LinkView>(d_)));
}

TEST_P(Routine, ConditionsAsKalmanDoes) {
  for (const double noise : {0.3, 0.0, -1e3}) {
    Owned<GaussianView> gaussian = Gaussian();
    Owned<VectorView> h(d_);
    Owned<VectorView> loading(d_);
    Fill(h, Random(d_, 1));
    const Dense covariance = Covariance(gaussian);
    const Dense cross = Times(covariance, ToDense(*h));
    const double variance = Times(ToDense(*h).transpose(), cross)(0);
    EXPECT_NEAR(algebra_.Project(gaussian, h, loading), variance, 1e-12 * variance);
    if (variance + noise == 0) continue;
    const Dense mean = ToDense(gaussian->mean()) + cross * 0.7 / (variance + noise);
    algebra_.Condition(gaussian, loading, noise, 0.7);
    EXPECT_TRUE(IsLower(gaussian->factor()));
    EXPECT_TRUE(Near(ToDense(gaussian->mean()), mean));
    EXPECT_TRUE(Near(Covariance(gaussian), covariance - Square(cross) / (variance + noise)));
  }
}

TEST_P(Routine, StepsBackAndComposes) {
  const Owned<StepView> step = Step();
  const Owned<StepView> later = Step();
  const Dense gain = ToDense(step->gain());
  Owned<GaussianView> earlier(d_);
  Owned<StepView> both = later;
  algebra_.StepBack(step, later->intercept(), earlier);
  algebra_.Compose(step, both, both);
  const Dense mean = ToDense(step->offset()) + Times(gain, ToDense(later->offset()));
  for (const ConstGaussianView result : {*earlier, both->intercept()}) {
    EXPECT_TRUE(IsLower(result.factor()));
    EXPECT_TRUE(Near(ToDense(result.mean()), mean));
    EXPECT_TRUE(Near(Covariance(result),
                     Covariance(step->intercept()) + Square(Times(gain, ToDense(later->noise())))));
  }
  EXPECT_TRUE(Near(ToDense(both->gain()), Times(gain, ToDense(later->gain()))));

  Owned<LinkView> corrected(d_);
  algebra_.Correct(step, later->intercept(), corrected);
  EXPECT_TRUE(Near(ToDense(corrected->step().offset()), mean));
  EXPECT_EQ(ToDense(corrected->gaussian().factor()), ToDense(later->noise()));
  EXPECT_EQ(ToDense(corrected->step().noise()), ToDense(step->noise()));
  EXPECT_EQ(ToDense(corrected->step().gain()), gain);
}

TEST_P(Routine, DoesTheSmallSums) {
  const Owned<GaussianView> a = Gaussian();
  const Owned<StepView> b = Step();
  Owned<GaussianView> out = a;
  algebra_.MultiplyAdd(b->gain(), a->matrix(), out->matrix());
  EXPECT_TRUE(Near(ToDense(out->matrix()),
                   ToDense(a->matrix()) + Times(ToDense(b->gain()), ToDense(a->matrix()))));
  algebra_.Centre(a, out);
  EXPECT_TRUE(ToDense(out->mean()).isZero(0) && Covariance(out) == Covariance(a));
  algebra_.Variances(a, out->mean());
  EXPECT_TRUE(Near(ToDense(out->mean()), Covariance(a).diagonal()));
  EXPECT_TRUE(algebra_.Add(a->mean(), b->offset(), out->mean()));
  EXPECT_EQ(ToDense(out->mean()), ToDense(a->mean()) + ToDense(b->offset()));
  out->mean()[d_ - 1] = INFINITY;
  EXPECT_FALSE(algebra_.Add(a->mean(), out->mean(), out->mean()));

  // Power iteration, by squaring.
  Dense power = Square(ToDense(b->gain()));
  for (int i = 0; i < 30; ++i) power = Square(power.normalized());
  const double norm = Times(Square(ToDense(b->gain())), power.normalized()).norm();
  EXPECT_NEAR(Spectrum().SquaredNorm(b->gain()), norm, 1e-9 * norm);
  EXPECT_TRUE(algebra_.NormIsBelow(b->gain(), norm * 1.001 + 1e-300));
  EXPECT_FALSE(algebra_.NormIsBelow(b->gain(), norm * 0.999));
}

TEST_P(Routine, KeepsTheLawsOfAStateSpace) {
  std::vector<Quantity> states(d_);
  states[0].angle = true;
  const StateSpace space(states, algebra_);
  Sequence<VectorView> v(d_, 4);
  const VectorView x = v[0], y = v[1], e = v[2], out = v[3];
  space.Plus(x, e, out);
  EXPECT_EQ(ToDense(out), ToDense(x));
  for (const VectorView each : {x, y, e}) Fill(each, 20 * Random(d_, 1));
  space.Plus(x, e, out);
  space.Minus(out, x, out);
  EXPECT_TRUE(Near(ToDense(out), ToDense(e)));
  space.Minus(y, x, out);
  space.Plus(x, out, out);
  EXPECT_TRUE(Near(ToDense(out), ToDense(y)));
  space.Wrap(out);
  EXPECT_NEAR(out[0], std::atan2(std::sin(y[0]), std::cos(y[0])), 1e-12);
  for (int i = 1; i < d_; ++i) EXPECT_NEAR(out[i], y[i], 1e-12);
}

INSTANTIATE_TEST_SUITE_P(Algebra, Routine,
                         testing::Combine(testing::Range(1, 23), testing::Values(2, 4, 8),
                                          testing::Bool()));

TEST(AllFinite, SeesEachKindOfFault) {
  EXPECT_TRUE(AllFinite(1e308, 1e308, -0.0));
  for (const double bad : {NAN, INFINITY, -INFINITY}) {
    EXPECT_FALSE(AllFinite(1.0, bad));
    EXPECT_FALSE(AllFinite(std::vector{bad, 1.0}));
  }
}

}  // namespace
}  // namespace driftline
