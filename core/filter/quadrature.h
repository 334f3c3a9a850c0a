// Sigma-point rules for integrals against N(0, I).
#pragma once

#include <algorithm>
#include <cstddef>
#include <span>
#include <vector>

#include "core/algebra/buffer.h"
#include "core/algebra/routines.h"
#include "core/language/method.h"

namespace driftline {

struct SigmaPoint {
  std::vector<double> z;
  double mean_weight = 0;  // may be negative
  double covariance_weight = 0;
  std::vector<double> slope_weights{};  // if they are not mean_weight·z
};

// At least the rule's number of points, without making them.
double CountPoints(const RuleChoice& choice, int d);

// The automatic rule takes the function to be affine in all but the first `nonlinear` coordinates.
std::vector<SigmaPoint> MakeRule(const RuleChoice& choice, int d, int nonlinear = -1);

// A rule in SIMD batches. The last is filled up with copies of the first point, of weight 0.
class PackedRule {
 public:
  PackedRule() = default;
  PackedRule(const std::vector<SigmaPoint>& rule, int lanes);

  // For a function that is nonlinear in the states that are marked.
  PackedRule(const RuleChoice& choice, const std::vector<bool>& nonlinear, int lanes);

  // The states that a factor's first columns alone must move. Empty if a triangular one will do.
  std::span<const int> order() const { return order_; }

  std::size_t size() const { return size_; }
  bool has_negative_weights() const {
    return std::ranges::any_of(covariance_weights_, [](double weight) { return weight < 0; });
  }
  RuleView view() const {
    return {batches_,
            points_.data(),
            weighted_points_.data(),
            mean_weights_.data(),
            covariance_weights_.data(),
            ranges_.data(),
            weighed_,
            terms_.data(),
            terms_.data() + slope_terms_};
  }

 private:
  std::size_t size_ = 0;
  std::size_t batches_ = 0;
  std::vector<int> order_;
  Buffer points_;
  Buffer weighted_points_;
  Buffer mean_weights_;
  Buffer covariance_weights_;
  std::vector<RuleView::Range> ranges_;
  int weighed_ = 0;
  std::vector<RuleView::Term> terms_;
  std::size_t slope_terms_ = 0;
};

}  // namespace driftline
