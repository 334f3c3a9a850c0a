#include "core/filter/quadrature.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>
#include <utility>

#include "core/algebra/spectrum.h"

namespace driftline {
namespace {

struct Node1d {
  double x;
  double weight;
};

// The nodes are the eigenvalues of the Hermite polynomials' recurrence (Golub and Welsch). Each
// weight is 1 / Σ p_k(x)², over the orthonormal polynomials, which is accurate in the tails too.
std::vector<Node1d> GaussHermite(int n) {
  std::vector<double> recurrence;
  for (int k = 1; k < n; ++k) recurrence.push_back(std::sqrt(k));
  const std::vector<double> roots = Spectrum().TridiagonalEigenvalues(recurrence);
  std::vector<Node1d> nodes;
  for (int i = 0; i < n; ++i) {
    const double x = (roots[i] - roots[n - 1 - i]) / 2;  // exactly symmetric
    double sum = 0;
    double before = 0;
    double p = 1;
    for (int k = 0; k < n; ++k) {
      sum += p * p;
      before = std::exchange(p, (x * p - std::sqrt(k) * before) / std::sqrt(k + 1));
    }
    nodes.push_back({x, 1 / sum});
  }
  return nodes;
}

std::vector<SigmaPoint> OnAxes(int d, double squared_radius) {
  std::vector<SigmaPoint> rule;
  for (int i = 0; i < d; ++i) {
    for (const double sign : {1, -1}) {
      rule.push_back({std::vector<double>(d), 0.5 / squared_radius, 0.5 / squared_radius});
      rule.back().z[i] = sign * std::sqrt(squared_radius);
    }
  }
  return rule;
}

std::vector<SigmaPoint> Unscented(const RuleChoice& choice, int d) {
  const double alpha2 = choice.alpha * choice.alpha;
  const double squared_radius = alpha2 * (d + choice.kappa.value_or(3 - d));
  std::vector<SigmaPoint> rule = OnAxes(d, squared_radius);
  const double weight = 1 - d / squared_radius;
  rule.insert(rule.begin(), {std::vector<double>(d), weight, weight + 1 - alpha2 + choice.beta});
  return rule;
}

// Cubature's points sit √d standard deviations out, so idle states would ruin the fit to the
// others. These sit at ±√2 along each of the k nonlinear coordinates, and on one side of the rest.
// With c_a the second difference along a, they give a mean of f(0) + ½ Σ c_a and a residual
// variance of ½ Σ c_a², as for a quadratic. One more point, along the sum of the k, adds its
// squared residual, and so sees cross terms and cubic terms.
std::vector<SigmaPoint> AlongNonlinear(int k, int d) {
  constexpr double kRadius = std::numbers::sqrt2;
  const std::vector<double> zero(d);
  std::vector<SigmaPoint> rule = {{zero, 1 - k / 2.0, k == 0 ? 0 : 2 - k / 2.0, zero}};
  const auto add = [&](int a, double z, double weight, double slope_weight) {
    SigmaPoint& point = rule.emplace_back(SigmaPoint{zero, weight, weight, zero});
    point.z[a] = z;
    point.slope_weights[a] = slope_weight;
  };
  for (int a = 0; a < k; ++a) {
    for (const double sign : {1, -1}) add(a, sign * kRadius, 0.25, sign / kRadius / 2);
  }
  if (k > 0) std::fill_n(rule.emplace_back(SigmaPoint{zero, 0, 1, zero}).z.begin(), k, 1.0);
  for (int a = k; a < d; ++a) {
    add(a, kRadius, 0, 1 / kRadius);
    rule[0].slope_weights[a] = -1 / kRadius;
  }
  return rule;
}

std::vector<SigmaPoint> Product(int points, int d) {
  const std::vector<Node1d> nodes = GaussHermite(points);
  std::vector<SigmaPoint> rule = {{{}, 1, 1}};
  for (int i = 0; i < d; ++i) {
    std::vector<SigmaPoint> longer;
    for (const SigmaPoint& point : rule) {
      for (const auto [x, weight] : nodes) {
        longer.push_back({point.z, point.mean_weight * weight, point.mean_weight * weight});
        longer.back().z.push_back(x);
      }
    }
    rule = std::move(longer);
  }
  return rule;
}

// Smolyak's rule: with U_e the Gauss-Hermite rule of 2e + 1 points and Δ_e = U_e - U_{e-1}, the sum
// of Δ_{e_1} ⊗ ... ⊗ Δ_{e_d} over e_1 + ... + e_d < level. A node's weights in Δ_0, Δ_1, ... are
// kept as a polynomial, so a point's weight is the sum of a truncated product's coefficients.
std::vector<SigmaPoint> SparseGrid(int level, int d) {
  struct Partial {
    std::vector<double> z;
    std::vector<double> weights;
    int excess;
  };
  std::vector<Partial> nodes = {{{0}, std::vector<double>(level + 1), 0}};
  for (int e = 0; e < level; ++e) {
    for (const auto [x, weight] : GaussHermite(2 * e + 1)) {
      Partial& node =
          x == 0 ? nodes[0] : nodes.emplace_back(Partial{{x}, std::vector<double>(level + 1), e});
      node.weights[e] += weight;
      node.weights[e + 1] -= weight;
    }
  }
  std::vector<Partial> points = {{{}, std::vector<double>(level), 0}};
  points[0].weights[0] = 1;
  for (int i = 0; i < d; ++i) {
    std::vector<Partial> longer;
    for (const Partial& point : points) {
      for (const Partial& node : nodes) {
        if (point.excess + node.excess >= level) break;
        Partial next = {point.z, std::vector<double>(level), point.excess + node.excess};
        next.z.push_back(node.z[0]);
        for (int a = 0; a < level; ++a) {
          for (int b = 0; a + b < level; ++b)
            next.weights[a + b] += point.weights[a] * node.weights[b];
        }
        longer.push_back(std::move(next));
      }
    }
    points = std::move(longer);
  }
  std::vector<SigmaPoint> rule;
  for (Partial& point : points) {
    const double weight = std::accumulate(point.weights.begin(), point.weights.end(), 0.0);
    if (weight != 0) rule.push_back({std::move(point.z), weight, weight});
  }
  return rule;
}

double CountSparseGrid(int level, int d) {
  std::vector<double> by_excess(level);
  by_excess[0] = 1;
  for (int i = 0; i < d; ++i) {
    for (int total = level - 1; total > 0; --total) {
      for (int e = 1; e <= total; ++e) by_excess[total] += 2 * e * by_excess[total - e];
    }
  }
  return std::accumulate(by_excess.begin(), by_excess.end(), 0.0);
}

}  // namespace

double CountPoints(const RuleChoice& choice, int d) {
  switch (choice.quadrature) {
    case Quadrature::kGaussHermite:
      return std::pow(choice.points, d);
    case Quadrature::kSparseGrid:
      return CountSparseGrid(choice.level, d);
    case Quadrature::kUnscented:
      return 2 * d + 1;
    case Quadrature::kAuto:
      return 2 * d + 2;
    case Quadrature::kCubature:
      break;
  }
  return 2 * d;
}

std::vector<SigmaPoint> MakeRule(const RuleChoice& choice, int d, int nonlinear) {
  switch (choice.quadrature) {
    case Quadrature::kAuto:
      return AlongNonlinear(nonlinear < 0 ? d : nonlinear, d);
    case Quadrature::kGaussHermite:
      return Product(choice.points, d);
    case Quadrature::kSparseGrid:
      return SparseGrid(choice.level, d);
    case Quadrature::kUnscented:
      return Unscented(choice, d);
    case Quadrature::kCubature:
      break;
  }
  return OnAxes(d, d);
}

// With the nonlinear states first, only the factor's first columns move them.
PackedRule::PackedRule(const RuleChoice& choice, const std::vector<bool>& nonlinear, int lanes)
    : PackedRule(MakeRule(choice, std::ssize(nonlinear), std::ranges::count(nonlinear, true)),
                 lanes) {
  if (choice.quadrature != Quadrature::kAuto ||
      std::is_sorted(nonlinear.rbegin(), nonlinear.rend()))
    return;
  for (int i = 0; i < std::ssize(nonlinear); ++i) {
    if (nonlinear[i]) order_.push_back(i);
  }
}

PackedRule::PackedRule(const std::vector<SigmaPoint>& rule, int lanes)
    : size_(rule.size()), batches_((size_ + lanes - 1) / lanes) {
  const int d = static_cast<int>(rule[0].z.size());
  points_.resize(batches_ * d * lanes);
  weighted_points_.resize(points_.size());
  mean_weights_.resize(batches_ * lanes);
  covariance_weights_.resize(batches_ * lanes);
  ranges_.assign(batches_, {d, 0});
  std::vector<RuleView::Term> coordinates;
  for (int k = 0; k < std::ssize(mean_weights_); ++k) {
    const bool filler = k >= std::ssize(rule);
    const SigmaPoint& point = rule[filler ? 0 : k];
    if (!filler) {
      mean_weights_[k] = point.mean_weight;
      covariance_weights_[k] = point.covariance_weight;
    }
    if (mean_weights_[k] != 0 || covariance_weights_[k] != 0) weighed_ = k + 1;
    RuleView::Range& range = ranges_[k / lanes];
    for (int i = 0; i < d; ++i) {
      const std::size_t at = (std::size_t{1} * k / lanes * d + i) * lanes + k % lanes;
      points_[at] = point.z[i];
      const bool own_weights = !filler && !point.slope_weights.empty();
      weighted_points_[at] = own_weights ? point.slope_weights[i] : mean_weights_[k] * point.z[i];
      if (weighted_points_[at] != 0) terms_.push_back({k, i, weighted_points_[at]});
      if (point.z[i] == 0) continue;
      coordinates.push_back({k, i, point.z[i]});
      range = {std::min(range.begin, i), std::max(range.end, i + 1)};
    }
  }
  slope_terms_ = terms_.size();
  terms_.insert(terms_.end(), coordinates.begin(), coordinates.end());
  terms_.push_back({-1, 0, 0});
}

}  // namespace driftline
