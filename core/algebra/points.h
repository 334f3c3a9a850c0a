#pragma once

#include "core/algebra/views.h"

namespace driftline {

// Some numbers at each of many points, in the SIMD batches that generated code takes.
class Points {
 public:
  Points(int rows, std::size_t batches, int lanes)
      : rows_(rows), lanes_(lanes), batches_(batches), memory_(batches * rows * lanes) {}

  int rows() const { return rows_; }
  std::size_t batches() const { return batches_; }
  std::size_t count() const { return batches_ * lanes_; }
  double* data() { return memory_.data(); }
  const double* data() const { return memory_.data(); }
  std::span<double> numbers() { return memory_; }

  // One row's numbers at the points of one batch.
  std::span<double> operator()(std::size_t batch, int row) {
    return {&memory_[Offset(batch, row)], static_cast<std::size_t>(lanes_)};
  }

  // To no more rows than it was made with. Leaves the numbers unspecified.
  void Reshape(int rows) { rows_ = rows; }

  void Mean(const RuleView& rule, VectorView out) const {
    for (int i = 0; i < rows_; ++i) {
      const double origin = memory_[Offset(0, i)];
      double sum = 0;
      for (std::size_t b = 0; b < batches_; ++b) {
        for (int k = 0; k < lanes_; ++k) {
          sum += rule.mean_weights[b * lanes_ + k] * (memory_[Offset(b, i) + k] - origin);
        }
      }
      out[i] = origin + sum;
    }
  }

 private:
  std::size_t Offset(std::size_t batch, int row) const {
    assert(batch < batches_ && row < rows_);
    return (batch * rows_ + row) * lanes_;
  }

  int rows_;
  int lanes_;
  std::size_t batches_;
  Buffer memory_;
};

}  // namespace driftline
