// Arrays of columns, and their products.
#pragma once

#include "core/algebra/slices.h"

namespace driftline::DRIFTLINE_WIDTH {

// A direction whose variance is this small a part of the whole is rounding, and counts as zero.
constexpr double kNegligibleVariance = 1e-26;
constexpr double kSmallestVariance = 1e-290;

template <int D>
DRIFTLINE_INLINE inline int Size(int d) {
  return D > 0 ? D : d;
}

// Columns of n entries, side by side. Entry i of column j is [j][i].
template <int Q, class Number = double>
struct Columns {
  DRIFTLINE_INLINE Number* operator[](int j) const {
    return data + std::ptrdiff_t{j} * (Q > 0 ? 4 * Q : Stride(n));
  }
  DRIFTLINE_INLINE Columns From(int j) const { return {(*this)[j], n}; }
  DRIFTLINE_INLINE operator Columns<Q, const double>() const { return {data, n}; }

  Number* data;
  int n;
};

template <int Q>
using ConstColumns = Columns<Q, const double>;

// Room for `Count` × d columns and `Extra` more: on the stack if that size is fixed, or else from
// `scratch`.
template <int D, int Q, int Count, int Extra = 0>
struct Room {
  DRIFTLINE_INLINE Room(int d, double*& scratch) : borrowed{scratch, d} {
    if (D == 0) scratch += ((Count * d + Extra) * Stride(d) + 7) & ~7;
  }
  DRIFTLINE_INLINE Columns<Q> operator*() { return D > 0 ? Columns<Q>{local, D} : borrowed; }

  alignas(Q % 2 == 0 ? 64 : 32) double local[D > 0 ? (Count* D + Extra) * 4 * Q : 1];
  Columns<Q> borrowed;
};

// A function of (rows, j) gives a slice of column j of some matrix, which need not be in memory.
//
// out[j] = value(rows, j), for `count` columns.
template <int Q, class Value>
DRIFTLINE_INLINE inline void Fill(Columns<Q> out, int count, Value value) {
  ForSlices<Q>(out.n, [&](auto rows) DRIFTLINE_INLINE {
    for (int j = 0; j < count; ++j) rows.Put(out[j], value(rows, j));
  });
}

template <int Q>
DRIFTLINE_INLINE inline void Copy(const double* from, int count, Columns<Q> out) {
  const ConstColumns<Q> in{from, out.n};
  Fill(out, count, [&](auto rows, int j) DRIFTLINE_INLINE { return rows(in[j]); });
}

constexpr auto kNothing = [](auto rows, int) DRIFTLINE_INLINE { return rows.EmptySum(); };
constexpr auto kZero = [](auto rows, int)
                           DRIFTLINE_INLINE { return typename decltype(rows)::Slice{}; };

template <int Q, class Number>
DRIFTLINE_INLINE inline auto Of(Columns<Q, Number> columns) {
  return [=](auto rows, int j) DRIFTLINE_INLINE { return rows(columns[j]); };
}

// The right factor of a product: a matrix or its transpose, which may be known to be triangular.
template <int Q, bool Transposed, bool Lower>
struct Right {
  DRIFTLINE_INLINE double operator()(int c, int j) const {
    return Transposed ? matrix[c][j] : matrix[j][c];
  }
  // The terms that any of the columns from j to `last` have.
  DRIFTLINE_INLINE int begin(int j) const { return Lower && !Transposed ? j : 0; }
  DRIFTLINE_INLINE int end(int last) const { return Lower && Transposed ? last + 1 : terms; }

  ConstColumns<Q> matrix;
  int terms;
};

template <int Q>
using Plain = Right<Q, false, false>;
template <int Q>
using Lower = Right<Q, false, true>;
template <int Q>
using Transposed = Right<Q, true, false>;
template <int Q>
using LowerTransposed = Right<Q, true, true>;

// Those rows of out[j] = start(rows, j) + Σ_c left(rows, c)·right(c, j), for the columns from
// `begin` up to `end`, which must be all D if that is fixed. Only `start` may read `out`.
template <int D, int Q, int H, class Start, class Left, class Factor>
DRIFTLINE_INLINE inline void ProductPart(Rows<H> rows, int begin, int end, Columns<Q> out,
                                         Start start, Left left, Factor right) {
  ForBlocks<D, H>(end - begin, [&]<int N>(int first, Count<N>) DRIFTLINE_INLINE {
    const int j = begin + first;
    Slice<H> sums[N];
    For<N>(N, [&](int b) DRIFTLINE_INLINE { sums[b] = start(rows, j + b); });
    for (int c = right.begin(j); c < right.end(j + N - 1); ++c) {
      const Slice<H> column = left(rows, c);
      For<N>(N, [&](int b) DRIFTLINE_INLINE { sums[b] = sums[b] + column * right(c, j + b); });
    }
    For<N>(N, [&](int b) DRIFTLINE_INLINE { rows.Put(out[j + b], sums[b]); });
  });
}

template <int D, int Q, class... Terms>
DRIFTLINE_INLINE inline void Product(Columns<Q> out, int count, Terms... terms) {
  ForSlices<Q>(out.n,
               [&](auto rows) DRIFTLINE_INLINE { ProductPart<D>(rows, 0, count, out, terms...); });
}

// It may leave what is above the diagonal as it was.
template <int D, int Q, class... Terms>
DRIFTLINE_INLINE inline void SymmetricProduct(Columns<Q> out, Terms... terms) {
  const int n = Size<D>(out.n);
  ForLowerTriangle<Q>(n, 0, n, [&](auto rows, int begin, int end) DRIFTLINE_INLINE {
    ProductPart<D>(rows, begin, end, out, terms...);
  });
}

// out = start + matrix·vector, in two sums that run side by side.
template <int D, int Q>
DRIFTLINE_INLINE inline void AddProduct(const double* start, ConstColumns<Q> matrix,
                                        const double* vector, double* out) {
  const int d = Size<D>(matrix.n);
  ForSlices<Q>(d, [&](auto rows) DRIFTLINE_INLINE {
    auto even = rows(matrix[d - 1]) * vector[d - 1];
    auto odd = rows(start);
    int c = 0;
    for (; c + 2 < d; c += 2) {
      odd = odd + rows(matrix[c]) * vector[c];
      even = even + rows(matrix[c + 1]) * vector[c + 1];
    }
    if (c + 1 < d) odd = odd + rows(matrix[c]) * vector[c];
    rows.Put(out, even + odd);
  });
}

// As in finite.h.
template <int Q>
DRIFTLINE_INLINE inline bool AllFinite(ConstColumns<Q> columns, int count) {
  Quad total = {};
  ForSlices<Q>(columns.n, [&](auto rows) DRIFTLINE_INLINE {
    auto sum = rows.EmptySum();
    for (int j = 0; j < count; ++j) sum = sum + rows(columns[j]) * 0.0;
    total += sum.Folded();
  });
  return Sum(total) == 0;
}

template <int D, int Q>
void MultiplyAdd(int size, const double* matrix, const double* columns, int count, double* out) {
  const int d = Size<D>(size);
  const ConstColumns<Q> left{matrix, d}, right{columns, d};
  const Columns<Q> sums{out, d};
  if (D == 0 && count > 1) return Product<0>(sums, count, Of(sums), Of(left), Plain<Q>{right, d});
  for (int j = 0; j < count; ++j) AddProduct<D>(sums[j], left, right[j], sums[j]);
}

template <int D, int Q>
bool Add(int size, const double* a, const double* b, double* out) {
  const Columns<Q> sum{out, Size<D>(size)};
  Fill(sum, 1, [&](auto rows, int) DRIFTLINE_INLINE { return rows(a) + rows(b); });
  return AllFinite<Q>(sum, 1);
}

template <int D, int Q>
void Variances(int size, const double* factor, double* out) {
  const int d = Size<D>(size);
  const ConstColumns<Q> columns{factor, d};
  Fill(Columns<Q>{out, d}, 1, [&](auto rows, int) DRIFTLINE_INLINE {
    auto sum = rows.EmptySum();
    for (int j = 0; j < d; ++j) sum = sum + rows(columns[j]) * rows(columns[j]);
    return sum;
  });
}

}  // namespace driftline::DRIFTLINE_WIDTH
