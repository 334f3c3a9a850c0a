// Changing the coordinates that a fit is expressed in.
#pragma once

#include "core/algebra/columns.h"

namespace driftline::DRIFTLINE_WIDTH {

template <int D, int Q>
void Rebase(int size, int n, const double* factor, const double* coordinates, double* map,
            double* scratch) {
  const int d = Size<D>(size);
  const ConstColumns<Q> lower{factor, d}, change{coordinates, d};
  const Columns<0> fit{map, n};
  Room<D, Q, 1> room(d, scratch);
  const Columns<1> gradient{(*room)[0], 4};  // of four functions
  for (int top = 0; top < n; top += 4) {
    For<D>(d, [&](int from_end) DRIFTLINE_INLINE {
      const int j = d - 1 - from_end;
      Quad rest = Load<Quad>(fit[j + 1] + top);
      for (int i = d - 1; i > j; --i) rest -= Load<Quad>(gradient[i]) * lower[j][i];
      Store(gradient[j], rest * (lower[j][j] == 0 ? 0 : 1 / lower[j][j]));
    });
    for (int c = 0; c <= d; ++c) {
      Quad sum = c == 0 ? Load<Quad>(fit[0] + top) : Quad{};
      for (int j = 0; j < d; ++j) sum += Load<Quad>(gradient[j]) * change[c][j];
      Store(fit[c] + top, sum);
    }
  }
}

// Householder's reflections, each of which leaves a positive entry. As the factor is triangular and
// the states are in order, reflection a mixes only the columns from a to states[a]. It is
// I - s·v·vᵀ, and its mirror holds v in those places and s in place d.
template <int D, int Q>
void Align(int size, const int* states, int count, const double* gaussian, double* out,
           double* mirrors) {
  const int d = Size<D>(size);
  const Columns<Q> factor = Columns<Q>{out, d}.From(1);
  Copy(gaussian, d + 1, Columns<Q>{out, d});
  for (int a = 0; a < count; ++a) {
    const int row = states[a];
    double* v = mirrors + a * Stride(d + 1);
    double rest = 0;
    for (int j = a + 1; j <= row; ++j) {
      v[j] = factor[j][row];
      rest += v[j] * v[j];
    }
    const double first = factor[a][row];
    const double length = __builtin_sqrt(first * first + rest);
    const double sum = __builtin_fabs(first) + length;
    v[a] = first > 0 ? -rest / sum : -sum;
    const double half_squared = length * (first > 0 ? rest / sum : sum);
    v[d] = half_squared > kSmallestVariance ? 1 / half_squared : 0;
    ForSlices<Q>(d, [&](auto rows) DRIFTLINE_INLINE {
      auto along = rows.EmptySum();
      for (int j = row; j >= a; --j) along = along + rows(factor[j]) * v[j];
      along = along * v[d];
      for (int j = a; j <= row; ++j) rows.Put(factor[j], rows(factor[j]) - along * v[j]);
    });
  }
}

template <int D, int Q>
void Unalign(int size, int n, const int* states, int count, const double* mirrors, double* slope) {
  const int d = Size<D>(size);
  const Columns<0> columns{slope, n};
  const auto reflect = [&](auto rows) DRIFTLINE_INLINE {
    for (int a = count; a-- > 0;) {
      const double* v = mirrors + a * Stride(d + 1);
      auto along = rows.EmptySum();
      for (int j = a; j <= states[a]; ++j) along = along + rows(columns[j]) * v[j];
      along = along * v[d];
      for (int j = a; j <= states[a]; ++j) rows.Put(columns[j], rows(columns[j]) - along * v[j]);
    }
  };
  n == d ? ForSlices<Q>(n, reflect) : ForSlices<0>(n, reflect);
}

}  // namespace driftline::DRIFTLINE_WIDTH
