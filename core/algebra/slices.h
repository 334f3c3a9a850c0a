// The SIMD types that the routines are written with. Only routines.cc includes this and the headers
// built on it.
//
// That file is compiled once per SIMD width, with that width's instructions enabled. So each width
// has its own namespace, and none uses the standard library's inline functions: the linker could
// keep that copy for everyone.
//
// Each routine is a template on the dimension D and on the quads Q in a column, where 0 means known
// only at run time. With D fixed, loops unroll and arrays live in registers. With Q fixed, a whole
// column is one slice, and otherwise it is taken a slice at a time.
#pragma once

#include <type_traits>
#include <utility>

#include "core/algebra/routines.h"

#define DRIFTLINE_INLINE __attribute__((always_inline))

namespace driftline::DRIFTLINE_WIDTH {

constexpr int kLanes = DRIFTLINE_LANES;

// Four entries of a column, and one number at each of a batch's points.
using Quad = double __attribute__((vector_size(32)));
using Batch = double __attribute__((vector_size(8 * kLanes)));

template <class Vector>
DRIFTLINE_INLINE inline Vector Load(const double* from) {
  typedef Vector Unaligned __attribute__((aligned(8), may_alias));
  return *reinterpret_cast<const Unaligned*>(from);
}

template <class Vector>
DRIFTLINE_INLINE inline void Store(double* to, Vector vector) {
  typedef Vector Unaligned __attribute__((aligned(8), may_alias));
  *reinterpret_cast<Unaligned*>(to) = vector;
}

// Batch i of an array of them.
DRIFTLINE_INLINE inline Batch BatchAt(const double* batches, std::size_t i) {
  return Load<Batch>(batches + i * kLanes);
}

// body(0), ..., body(n - 1), unrolled if N is not 0.
template <int N, class Body>
DRIFTLINE_INLINE inline void For(int n, Body body) {
  if constexpr (N == 0) {
    for (int i = 0; i < n; ++i) body(i);
  } else {
    [&]<int... I>(std::integer_sequence<int, I...>)
        DRIFTLINE_INLINE { (body(I), ...); }(std::make_integer_sequence<int, N>());
  }
}

// H quads of a column, in registers. The widest that fits is the head.
template <int H>
struct Slice;

template <>
struct Slice<0> {};

template <int H>
struct Slice {
  static constexpr int kHead = kLanes == 8 && H >= 2 ? 8 : 4;
  static constexpr int kRest = H - kHead / 4;
  using Oct = double __attribute__((vector_size(64)));
  using Head = std::conditional_t<kHead == 8, Oct, Quad>;

  DRIFTLINE_INLINE static Slice At(const double* from) {
    Slice slice{Load<Head>(from), {}};
    if constexpr (kRest > 0) slice.rest = Slice<kRest>::At(from + kHead);
    return slice;
  }
  DRIFTLINE_INLINE void Put(double* to) const {
    Store(to, head);
    if constexpr (kRest > 0) rest.Put(to + kHead);
  }

  template <class Operation>
  DRIFTLINE_INLINE Slice With(Slice other, Operation operation) const {
    Slice result{operation(head, other.head), {}};
    if constexpr (kRest > 0) result.rest = rest.With(other.rest, operation);
    return result;
  }
  DRIFTLINE_INLINE Slice operator+(Slice other) const {
    return With(other, [](auto a, auto b) DRIFTLINE_INLINE { return a + b; });
  }
  DRIFTLINE_INLINE Slice operator-(Slice other) const {
    return With(other, [](auto a, auto b) DRIFTLINE_INLINE { return a - b; });
  }
  DRIFTLINE_INLINE Slice operator*(Slice other) const {
    return With(other, [](auto a, auto b) DRIFTLINE_INLINE { return a * b; });
  }
  DRIFTLINE_INLINE Slice operator*(double scale) const {
    return With(*this, [=](auto a, auto) DRIFTLINE_INLINE { return a * scale; });
  }
  DRIFTLINE_INLINE Slice operator+(double shift) const {
    return With(*this, [=](auto a, auto) DRIFTLINE_INLINE { return a + shift; });
  }

  // The sum of its quads.
  DRIFTLINE_INLINE Quad Folded() const {
    Quad sum = __builtin_shufflevector(head, head, 0, 1, 2, 3);
    if constexpr (kHead == 8) sum += __builtin_shufflevector(head, head, 4, 5, 6, 7);
    if constexpr (kRest > 0) sum += rest.Folded();
    return sum;
  }

  Head head;
  Slice<kRest> rest;
};

// The 4·H rows from `top` on, of any column.
template <int H>
struct Rows {
  static constexpr int kQuads = H;
  using Slice = DRIFTLINE_WIDTH::Slice<H>;

  DRIFTLINE_INLINE Slice operator()(const double* column) const { return Slice::At(column + top); }
  DRIFTLINE_INLINE void Put(double* column, Slice slice) const { slice.Put(column + top); }

  // -0, since adding to that costs nothing.
  DRIFTLINE_INLINE static Slice EmptySum() { return Slice{} * -1.0; }

  // 1 in the rows from `row` on, and 0 above.
  DRIFTLINE_INLINE Slice From(int row) const {
    static constexpr double kMask[] = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
                                       1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
    const int hidden = row - top;
    return Slice::At(kMask + 16 - (hidden < 0 ? 0 : hidden > 16 ? 16 : hidden));
  }

  int top;
};

// Calls body(rows) for the slices that make up a column of n entries. It may leave out those that
// end above the row `first`.
template <int Q, class Body>
DRIFTLINE_INLINE inline void ForSlicesFrom(int first, int n, Body body) {
  if constexpr (Q > 0) {
    body(Rows<Q>{0});
  } else {
    int top = first & ~7;
    for (; top + 4 < n; top += 8) body(Rows<2>{top});
    if (top < n) body(Rows<1>{top});
  }
}

template <int Q, class Body>
DRIFTLINE_INLINE inline void ForSlices(int n, Body body) {
  ForSlicesFrom<Q>(0, n, body);
}

// Calls body(rows, begin, end) for slices, each with a range of columns, that cover the lower
// triangle of an n × n matrix in the columns from `begin` up to `end`.
template <int Q, class Body>
DRIFTLINE_INLINE inline void ForLowerTriangle(int n, int begin, int end, Body body) {
  if constexpr (Q > 2) {
    if (begin < 8) body(Rows<Q>{0}, begin, end < 8 ? end : 8);
    if (end > 8) body(Rows<Q - 2>{8}, begin < 8 ? 8 : begin, end);
  } else {
    ForSlicesFrom<Q>(begin, n, [&](auto rows) DRIFTLINE_INLINE {
      const int bottom = rows.top + 4 * rows.kQuads;
      body(rows, begin, bottom < end ? bottom : end);
    });
  }
}

template <int N>
using Count = std::integral_constant<int, N>;

// Calls body(first, Count<N>()) for blocks that make up n columns, in order. Summing a block's
// slices of H quads side by side shares the loads and keeps the multipliers busy. With D fixed the
// compiler does that.
template <int D, int H, class Body>
DRIFTLINE_INLINE inline void ForBlocks(int n, Body body) {
  if constexpr (D > 0) {
    For<D>(D, [&](int j) DRIFTLINE_INLINE { body(j, Count<1>()); });
  } else {
    // As many as the registers hold, and one fewer to make up the number.
    constexpr int kMost = kLanes == 8 ? 4 : kLanes == 4 ? (H < 4 ? 3 : 2) : (H < 3 ? 2 : 1);
    constexpr int kFewer = kMost > 1 ? kMost - 1 : 1;
    int j = 0;
    for (; (n - j) % kMost != 0 && n - j >= kFewer; j += kFewer) body(j, Count<kFewer>());
    for (; n - j >= kMost; j += kMost) body(j, Count<kMost>());
    for (; kFewer > 1 && j < n; ++j) body(j, Count<1>());
  }
}

DRIFTLINE_INLINE inline double Sum(Quad v) { return (v[0] + v[2]) + (v[1] + v[3]); }

// The sums of the entries of four quads.
DRIFTLINE_INLINE inline Quad Sums(Quad a, Quad b, Quad c, Quad d) {
  const auto pairs = [](Quad x, Quad y) DRIFTLINE_INLINE -> Quad {
    return __builtin_shufflevector(x, y, 0, 4, 2, 6) + __builtin_shufflevector(x, y, 1, 5, 3, 7);
  };
  const Quad low = pairs(a, b);
  const Quad high = pairs(c, d);
  return __builtin_shufflevector(low, high, 0, 1, 4, 5) +
         __builtin_shufflevector(low, high, 2, 3, 6, 7);
}

// The same for four batches.
DRIFTLINE_INLINE inline Quad Sums(const Batch* v) {
#if DRIFTLINE_LANES == 2
  return Quad{v[0][0] + v[0][1], v[1][0] + v[1][1], v[2][0] + v[2][1], v[3][0] + v[3][1]};
#else
  const auto fold = [](Batch b) DRIFTLINE_INLINE { return Slice<kLanes / 4>{b, {}}.Folded(); };
  return Sums(fold(v[0]), fold(v[1]), fold(v[2]), fold(v[3]));
#endif
}

}  // namespace driftline::DRIFTLINE_WIDTH
