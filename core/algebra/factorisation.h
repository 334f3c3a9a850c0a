// Triangular factors, from a covariance by elimination or from a wider factor by Gram-Schmidt.
#pragma once

#include "core/algebra/columns.h"

namespace driftline::DRIFTLINE_WIDTH {

// Symmetric elimination on the lower triangle of `a`, which becomes T·Λ of T·Λ·Tᵀ, with T unit
// lower triangular. usable(j, pivot) says whether to take a pivot or to count it as zero.
// inverses[j] gets 1/Λ_j, or 0.
template <int D, int Q, class Usable>
DRIFTLINE_INLINE inline void Eliminate(Columns<Q> a, double* inverses, Usable usable) {
  const int d = Size<D>(a.n);
  For<D>(d, [&](int j) DRIFTLINE_INLINE {
    const double pivot = a[j][j];
    double inverse = 0;
    if (usable(j, pivot)) [[likely]] {
      inverse = 1 / pivot;
    }
    inverses[j] = inverse;
    // The next column waits least for the division this way, and the others take fewest operations.
    const int urgent = D > 0 || j + 2 > d ? d : j + 2;
    ForLowerTriangle<Q>(d, j + 1, urgent, [&](auto rows, int begin, int end) DRIFTLINE_INLINE {
      const auto column = rows(a[j]);
      for (int c = begin; c < end; ++c) rows.Put(a[c], rows(a[c]) - column * a[j][c] * inverse);
    });
    ForLowerTriangle<Q>(d, urgent, d, [&](auto rows, int begin, int end) DRIFTLINE_INLINE {
      const auto unit = rows(a[j]) * inverse;
      for (int c = begin; c < end; ++c) rows.Put(a[c], rows(a[c]) - unit * a[j][c]);
    });
  });
}

// The lower factor, from the results of Eliminate.
template <int D, int Q>
DRIFTLINE_INLINE inline void Normalise(Columns<Q> a, const double* inverses, Columns<Q> factor) {
  const int d = Size<D>(a.n);
  if (D == 0) Fill(factor, d, kZero);
  For<D>(d, [&](int j) DRIFTLINE_INLINE {
    const double scale = inverses[j] * __builtin_sqrt(__builtin_fabs(a[j][j]));
    ForLowerTriangle<Q>(d, j, j + 1, [&](auto rows, int, int) DRIFTLINE_INLINE {
      rows.Put(factor[j], rows(a[j]) * rows.From(j) * scale);
    });
  });
}

template <int D, int Q>
bool Cholesky(int size, const double* covariance, const double* variances, double* factor,
              double* scratch) {
  constexpr double kRounding = 1e-14;
  const int d = Size<D>(size);
  const auto floor = [&](int i) DRIFTLINE_INLINE {
    return kRounding * __builtin_fabs(covariance[i * Stride(d) + i]) +
           kNegligibleVariance * variances[i] + kSmallestVariance;
  };
  Room<D, Q, 1> room(d, scratch);
  Room<D, Q, 0, 1> inverses(d, scratch);
  const Columns<Q> a = *room;
  Copy(covariance, d, a);
  bool definite = true;
  Eliminate<D>(a, (*inverses)[0], [&](int j, double pivot) DRIFTLINE_INLINE {
    if (pivot > floor(j)) return true;
    // A zero pivot is in order only if the rest of its column is zero too.
    definite &= pivot >= -floor(j);
    for (int i = j + 1; i < d; ++i)
      definite &= a[j][i] * a[j][i] <= 10 * floor(j) * floor(i) / kRounding;
    return false;
  });
  Normalise<D>(a, (*inverses)[0], {factor, d});
  return definite;
}

// Eliminates on a covariance, and says whether that lost no more than four digits. It is much
// quicker than orthogonalising a factor's rows, and nearly always will do.
template <int D, int Q>
DRIFTLINE_INLINE inline bool EliminateIfWellConditioned(Columns<Q> a, double* inverses) {
  For<D>(a.n, [&](int j) DRIFTLINE_INLINE { inverses[j] = a[j][j]; });
  bool accurate = true;
  Eliminate<D>(a, inverses, [&](int j, double pivot) DRIFTLINE_INLINE {
    const double variance = inverses[j];
    if (pivot > 1e-4 * variance + kSmallestVariance) return true;
    accurate &= variance == 0;
    return false;
  });
  return accurate;
}

// Substitution, forwards or backwards: in turn, x[j] = (x[j] - Σ x[c]·entry(c, j))·scale(j), over
// the columns c that are done.
template <int D, int Q, bool Backwards, class Entry, class Scale>
DRIFTLINE_INLINE inline void Substitute(Columns<Q> x, Entry entry, Scale scale) {
  const int d = Size<D>(x.n);
  const auto at = [&](int turn) DRIFTLINE_INLINE { return Backwards ? d - 1 - turn : turn; };
  ForSlices<Q>(d, [&](auto rows) DRIFTLINE_INLINE {
    ForBlocks<D, decltype(rows)::kQuads>(d, [&]<int N>(int first, Count<N>) DRIFTLINE_INLINE {
      typename decltype(rows)::Slice sums[N];
      For<N>(N, [&](int b) DRIFTLINE_INLINE { sums[b] = rows(x[at(first + b)]); });
      for (int c = 0; c < first; ++c) {
        const auto done = rows(x[at(c)]);
        For<N>(N, [&](int b)
                      DRIFTLINE_INLINE { sums[b] = sums[b] - done * entry(at(c), at(first + b)); });
      }
      For<N>(N, [&](int b) DRIFTLINE_INLINE {
        const int j = at(first + b);
        for (int c = 0; c < b; ++c) sums[b] = sums[b] - sums[c] * entry(at(first + c), j);
        sums[b] = sums[b] * scale(j);
        rows.Put(x[j], sums[b]);
      });
    });
  });
}

// gain ← gain · unit⁻¹
template <int D, int Q>
DRIFTLINE_INLINE inline void SolveUnitLower(Columns<Q> unit, Columns<Q> gain) {
  Substitute<D, Q, true>(
      gain, [&](int c, int j) DRIFTLINE_INLINE { return unit[j][c]; },
      [](int) DRIFTLINE_INLINE { return 1.0; });
}

// Modified Gram-Schmidt on the rows of `top`, a d × 2d array that it destroys, giving the lower
// factor of top·topᵀ. If `Joint`, it also takes out of the rows of `bottom` what those of `top`
// explain, and gives the gain that predicts the one from the other.
template <int D, int Q, bool Joint>
__attribute__((noinline)) void Orthogonalise(Columns<Q> top, Columns<Q> factor, Columns<Q> bottom,
                                             Columns<Q> gain, double* scratch) {
  const int d = Size<D>(top.n);
  Room<D, Q, 1, 2> room(d, scratch);
  const Columns<Q> unit = *room;  // the factor, with a unit diagonal
  const Columns<Q> floors = unit.From(d);
  // out = Σ_c array[c]·top[c][j], in two sums that run side by side.
  const auto products = [&](Columns<Q> array, int j, Columns<Q> out) DRIFTLINE_INLINE {
    Fill(out, 1, [&](auto rows, int) DRIFTLINE_INLINE {
      auto left = rows.EmptySum(), right = left;
      for (int c = 0; c < d; ++c) {
        left = left + rows(array[c]) * top[c][j];
        right = right + rows(array[d + c]) * top[d + c][j];
      }
      return left + right;
    });
  };
  Fill(floors, 1, [&](auto rows, int) DRIFTLINE_INLINE {
    auto norms = rows.EmptySum();
    for (int c = 0; c < 2 * d; ++c) norms = norms + rows(top[c]) * rows(top[c]);
    return norms * kNegligibleVariance + kSmallestVariance;
  });
  For<D>(d, [&](int j) DRIFTLINE_INLINE {
    products(top, j, unit.From(j));
    if constexpr (Joint) products(bottom, j, gain.From(j));
    const double pivot = unit[j][j];
    double inverse = 0;
    if (!(pivot < floors[0][j])) [[likely]] {
      inverse = 1 / pivot;
    }
    const double scale = __builtin_sqrt(pivot) * inverse;
    ForSlices<Q>(d, [&](auto rows) DRIFTLINE_INLINE {
      rows.Put(factor[j], rows(unit[j]) * rows.From(j) * scale);
      rows.Put(unit[j], rows(unit[j]) * inverse);
      if constexpr (Joint) rows.Put(gain[j], rows(gain[j]) * inverse);
    });
    for (int c = 0; c < 2 * d; ++c) {
      const double entry = top[c][j];
      ForSlices<Q>(d, [&](auto rows) DRIFTLINE_INLINE {
        if (j + 1 < d) rows.Put(top[c], rows(top[c]) - rows(unit[j]) * entry);
        if constexpr (Joint) rows.Put(bottom[c], rows(bottom[c]) - rows(gain[j]) * entry);
      });
    }
  });
  if constexpr (Joint) SolveUnitLower<D>(unit, gain);
}

// The lower factor of a·aᵀ + b·bᵀ. `Transpose` says what is known of a's.
template <int D, int Q, template <int> class Transpose>
DRIFTLINE_INLINE inline void Triangularise(ConstColumns<Q> a, ConstColumns<Q> b, Columns<Q> factor,
                                           double* scratch) {
  const int d = Size<D>(a.n);
  Room<D, Q, 1> gram(d, scratch);
  Room<D, Q, 0, 1> inverses(d, scratch);
  SymmetricProduct<D>(*gram, kNothing, Of(a), Transpose<Q>{a, d});
  SymmetricProduct<D>(*gram, Of(*gram), Of(b), Transposed<Q>{b, d});
  if (EliminateIfWellConditioned<D>(*gram, (*inverses)[0])) [[likely]] {
    return Normalise<D>(*gram, (*inverses)[0], factor);
  }
  Room<D, Q, 2> both(d, scratch);
  Copy(a[0], d, *both);
  Copy(b[0], d, (*both).From(d));
  Orthogonalise<D, Q, false>(*both, factor, {}, {}, scratch);
}

// It is if M·Mᵀ - bound·I has negative pivots.
template <int D, int Q>
bool NormIsBelow(int size, const double* matrix, double bound, double* scratch) {
  const int d = Size<D>(size);
  const ConstColumns<Q> m{matrix, d};
  Room<D, Q, 1> a(d, scratch);
  Room<D, Q, 0, 1> inverses(d, scratch);
  const auto diagonal = [&](auto rows, int j)
                            DRIFTLINE_INLINE { return (rows.From(j + 1) - rows.From(j)) * bound; };
  SymmetricProduct<D>(*a, diagonal, Of(m), Transposed<Q>{m, d});
  bool negative = true;
  Eliminate<D>(*a, (*inverses)[0],
               [&](int, double pivot) DRIFTLINE_INLINE { return negative &= pivot < 0; });
  return negative;
}

}  // namespace driftline::DRIFTLINE_WIDTH
