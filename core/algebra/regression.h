// Drawing sigma points, and fitting an affine function to the values at them.
#pragma once

#include "core/algebra/columns.h"

namespace driftline::DRIFTLINE_WIDTH {

// out = origin(i) + matrix·in, at the points of one batch, where `in` is zero outside `range`.
template <int D, int Q, class Origin>
DRIFTLINE_INLINE inline void TransformBatch(ConstColumns<Q> matrix, const double* in,
                                            RuleView::Range range, Origin origin, double* out) {
  constexpr int kRows = D > 0 ? D : 4;  // at a time
  const int d = Size<D>(matrix.n);
  if (D > 0) range = {0, D};
  for (int top = 0; top < d; top += kRows) {
    Batch sums[kRows];
    for (Batch& sum : sums) sum = -Batch{};
    for (int j = range.begin; j < range.end; ++j) {
      const Batch x = BatchAt(in, j);
      For<kRows>(kRows, [&](int i) DRIFTLINE_INLINE { sums[i] += matrix[j][top + i] * x; });
    }
    For<kRows>(kRows, [&](int i) DRIFTLINE_INLINE {
      if (top + i < d) Store(out + (top + i) * kLanes, origin(top + i) + sums[i]);
    });
  }
}

template <int D, int Q>
void Spread(int size, const RuleView& rule, const double* __restrict gaussian,
            double* __restrict points) {
  const int d = Size<D>(size);
  for (std::size_t b = 0; b < rule.batches; ++b) {
    TransformBatch<D>(
        ConstColumns<Q>{gaussian, d}.From(1), rule.points + b * d * kLanes, rule.ranges[b],
        [&](int i) DRIFTLINE_INLINE { return gaussian[i]; }, points + b * d * kLanes);
  }
}

template <int D, int Q>
void Transform(int size, const double* matrix, const double* points, std::size_t batches,
               double* out) {
  const int d = Size<D>(size);
  for (std::size_t b = 0; b < batches; ++b) {
    TransformBatch<D>(
        ConstColumns<Q>{matrix, d}, points + b * d * kLanes, {0, d},
        [](int) DRIFTLINE_INLINE { return -0.0; }, out + b * d * kLanes);
  }
}

// Makes a column of each point's values, less the first point's, which go to `origin`.
template <int Q>
DRIFTLINE_INLINE inline void Gather(const double* values, std::size_t batches, double* origin,
                                    Columns<Q> out) {
  constexpr double kPadding[kLanes] = {};
  const int n = out.n;
  for (int top = 0; top < n; top += 4) {
    Quad first = {};
    For<4>(4, [&](int i)
                  DRIFTLINE_INLINE { first[i] = top + i < n ? values[(top + i) * kLanes] : 0; });
    Store(origin + top, first);
    for (int b = 0; b < static_cast<int>(batches); ++b) {
      const double* row[4];
      For<4>(4, [&](int i) DRIFTLINE_INLINE {
        row[i] = top + i < n ? values + (b * n + top + i) * kLanes : kPadding;
      });
      const auto put = [&](int lane, Quad quad)
                           DRIFTLINE_INLINE { Store(out[b * kLanes + lane] + top, quad - first); };
      if constexpr (kLanes == 2) {
        for (int k = 0; k < 2; ++k) put(k, Quad{row[0][k], row[1][k], row[2][k], row[3][k]});
      }
      for (int k = 0; k + 4 <= kLanes; k += 4) {
        const Quad r[] = {Load<Quad>(row[0] + k), Load<Quad>(row[1] + k), Load<Quad>(row[2] + k),
                          Load<Quad>(row[3] + k)};
        const Quad even[] = {__builtin_shufflevector(r[0], r[1], 0, 4, 2, 6),
                             __builtin_shufflevector(r[2], r[3], 0, 4, 2, 6)};
        const Quad odd[] = {__builtin_shufflevector(r[0], r[1], 1, 5, 3, 7),
                            __builtin_shufflevector(r[2], r[3], 1, 5, 3, 7)};
        put(k, __builtin_shufflevector(even[0], even[1], 0, 1, 4, 5));
        put(k + 1, __builtin_shufflevector(odd[0], odd[1], 0, 1, 4, 5));
        put(k + 2, __builtin_shufflevector(even[0], even[1], 2, 3, 6, 7));
        put(k + 3, __builtin_shufflevector(odd[0], odd[1], 2, 3, 6, 7));
      }
    }
  }
}

// With a column for each point, only the rule's coordinates that are not zero cost anything.
//
// Residuals are formed before they are squared: E[f·fᵀ] - B·Bᵀ would lose a small noise beside
// a vague prior. Working from the first point's values makes a constant function fit exactly.
template <int Q>
void RegressColumns(int d, int n, const RuleView& view, const double* values, double* fit,
                    double* noise, double* spare) {
  const RuleView rule = view;
  const Columns<Q> y{spare, n}, slope = Columns<Q>{fit, n}.From(1), covariance{noise, n};
  Gather(values, rule.batches, fit, y);
  ForSlices<Q>(n, [&](auto rows) DRIFTLINE_INLINE {
    auto mean = rows.EmptySum();
    for (int p = 0; p < rule.weighed; ++p) mean = mean + rows(y[p]) * rule.mean_weights[p];
    rows.Put(fit, rows(fit) + mean);
    for (int j = 0; j < d; ++j) rows.Put(slope[j], kZero(rows, j));
    for (const RuleView::Term* term = rule.slopes; term != rule.coordinates; ++term)
      rows.Put(slope[term->state], rows(slope[term->state]) + rows(y[term->point]) * term->number);
    const RuleView::Term* term = rule.coordinates;
    for (int p = 0; p < rule.weighed; ++p) {
      auto residual = rows(y[p]) - mean;
      for (; term->point == p; ++term)
        residual = residual - rows(slope[term->state]) * term->number;
      rows.Put(y[p], residual);
    }
  });
  const auto weighted = [&](auto rows, int p)
                            DRIFTLINE_INLINE { return rows(y[p]) * rule.covariance_weights[p]; };
  SymmetricProduct<0>(covariance, Of(covariance), weighted, Transposed<Q>{y, rule.weighed});
}

// The same for N functions of D states, with all the sums side by side in registers.
template <int D, int N>
void RegressInLanes(const RuleView& rule, const double* values, double* fit, double* noise) {
  constexpr int kRows = Stride(N);
  constexpr int kQuads = kRows / 4;
  Quad origin[kQuads] = {};
  for (int i = 0; i < N; ++i) origin[i / 4][i % 4] = values[i * kLanes];
  Batch sums[D + 1][kRows] = {};
  for (std::size_t b = 0; b < rule.batches; ++b) {
    For<N>(N, [&](int i) DRIFTLINE_INLINE {
      const Batch y = BatchAt(values, b * N + i) - values[i * kLanes];
      sums[0][i] += BatchAt(rule.mean_weights, b) * y;
      for (int j = 0; j < D; ++j) sums[j + 1][i] += BatchAt(rule.weighted_points, b * D + j) * y;
    });
  }
  Quad fitted[D + 1][kQuads];
  For<D + 1>(D + 1, [&](int j) DRIFTLINE_INLINE {
    for (int k = 0; k < kQuads; ++k) fitted[j][k] = Sums(sums[j] + 4 * k);
  });
  for (int k = 0; k < kQuads; ++k) fitted[0][k] += origin[k];
  Batch squares[N][kRows] = {};
  for (std::size_t b = 0; b < rule.batches; ++b) {
    Batch residuals[N];
    For<N>(N, [&](int i) DRIFTLINE_INLINE {
      Batch residual = BatchAt(values, b * N + i) - fitted[0][i / 4][i % 4];
      for (int j = 0; j < D; ++j)
        residual -= fitted[j + 1][i / 4][i % 4] * BatchAt(rule.points, b * D + j);
      residuals[i] = residual;
      const Batch weighted = BatchAt(rule.covariance_weights, b) * residual;
      for (int j = 0; j <= i; ++j) squares[j][i] += weighted * residuals[j];
    });
  }
  For<D + 1>(D + 1, [&](int j) DRIFTLINE_INLINE {
    for (int k = 0; k < kQuads; ++k) Store(fit + j * kRows + 4 * k, fitted[j][k]);
  });
  For<N>(N, [&](int j) DRIFTLINE_INLINE {
    for (int k = j / 4; k < kQuads; ++k) {
      double* quad = noise + j * kRows + 4 * k;
      Store(quad, Load<Quad>(quad) + Sums(squares[j] + 4 * k));
    }
  });
}

template <int D, int Q>
void Regress(int d, int n, const RuleView& rule, const double* values, double* fit, double* noise,
             double* spare) {
  if constexpr (D > 0) {
    if (n == D) return RegressInLanes<D, D>(rule, values, fit, noise);
    if (n == 1) return RegressInLanes<D, 1>(rule, values, fit, noise);
    if (n == 2) return RegressInLanes<D, 2>(rule, values, fit, noise);
    if (n == 3) return RegressInLanes<D, 3>(rule, values, fit, noise);
  }
  constexpr decltype(&RegressColumns<0>) kByHeight[] = {RegressColumns<1>, RegressColumns<2>,
                                                        RegressColumns<3>, RegressColumns<4>};
  (n <= 16 ? kByHeight[(n - 1) / 4] : RegressColumns<0>)(d, n, rule, values, fit, noise, spare);
}

}  // namespace driftline::DRIFTLINE_WIDTH
