// Predicting, conditioning and stepping back.
#pragma once

#include "core/algebra/factorisation.h"

namespace driftline::DRIFTLINE_WIDTH {

// The arguments of Predict.
template <int Q>
struct Prediction {
  ConstColumns<Q> before;
  ConstColumns<Q> slope;
  ConstColumns<Q> noise;
  Columns<Q> factor;
  Columns<Q> gain;
  Columns<Q> back_noise;

  DRIFTLINE_INLINE void Move(int d, Columns<Q> out) const {
    Fill(out, d,
         [&](auto rows, int j) DRIFTLINE_INLINE { return rows(before[j]) + rows(slope[j]); });
  }
};

template <int D, int Q>
__attribute__((noinline)) void PredictByOrthogonalising(Prediction<Q> p, double* scratch) {
  const int d = Size<D>(p.before.n);
  Room<D, Q, 2> top(d, scratch);
  Room<D, Q, 2> bottom(d, scratch);
  p.Move(d, *top);
  Copy(p.noise[0], d, (*top).From(d));
  Copy(p.before[0], d, *bottom);
  Fill((*bottom).From(d), d, kZero);
  Orthogonalise<D, Q, true>(*top, p.factor, *bottom, p.gain, scratch);
  Orthogonalise<D, Q, false>(*bottom, p.back_noise, {}, {}, scratch);
}

// In covariance form, with M = L + B: L'·L'ᵀ = M·Mᵀ + Ω and G = L·Mᵀ·(L'·L'ᵀ)⁻¹. N comes from
// Joseph's form, [G·M - L  G·noise], which subtracts no covariances.
template <int D, int Q>
DRIFTLINE_INLINE inline bool PredictByEliminating(Prediction<Q> p, ConstColumns<Q> covariance,
                                                  double* scratch) {
  const int d = Size<D>(p.before.n);
  Room<D, Q, 3> room(d, scratch);
  Room<D, Q, 0, 1> column(d, scratch);
  const Columns<Q> moved = *room, gram = moved.From(d), gain = moved.From(2 * d);
  double* inverses = (*column)[0];
  p.Move(d, moved);
  SymmetricProduct<D>(gram, Of(covariance), Of(moved), Transposed<Q>{moved, d});
  if (!EliminateIfWellConditioned<D>(gram, inverses)) return false;
  Product<D>(gain, d, kNothing, Of(p.before), Transposed<Q>{moved, d});
  Normalise<D>(gram, inverses, p.factor);

  Substitute<D, Q, false>(gain, Transposed<Q>{gram, d},
                          [&](int j) DRIFTLINE_INLINE { return inverses[j]; });
  ForLowerTriangle<Q>(d, 0, d, [&](auto rows, int begin, int end) DRIFTLINE_INLINE {
    for (int j = begin; j < end; ++j) rows.Put(gram[j], rows(gram[j]) * inverses[j]);
  });
  SolveUnitLower<D>(gram, gain);

  Room<D, Q, 2> residual(d, scratch);
  const auto minus_before = [&](auto rows, int j)
                                DRIFTLINE_INLINE { return rows(p.before[j]) * -1.0; };
  Product<D>(*residual, d, minus_before, Of(gain), Plain<Q>{moved, d});
  Product<D>((*residual).From(d), d, kNothing, Of(gain), Lower<Q>{p.noise, d});
  Copy(gain[0], d, p.gain);
  Triangularise<D, Q, Transposed>(*residual, (*residual).From(d), p.back_noise, scratch);
  return true;
}

template <int D, int Q>
bool Predict(int size, const double* gaussian, const double* fit, const double* covariance,
             const double* noise, double* next, double* step, double* scratch) {
  const int d = Size<D>(size);
  const Columns<Q> back{step, d};
  const Prediction<Q> p{.before = ConstColumns<Q>{gaussian, d}.From(1),
                        .slope = ConstColumns<Q>{fit, d}.From(1),
                        .noise = {noise, d},
                        .factor = Columns<Q>{next, d}.From(1),
                        .gain = back.From(d + 1),
                        .back_noise = back.From(1)};
  Fill(back, 1, kZero);
  if (covariance == nullptr || !PredictByEliminating<D>(p, {covariance, d}, scratch)) [[unlikely]] {
    PredictByOrthogonalising<D>(p, scratch);
  }
  return AllFinite<Q>(p.factor, d);
}

template <int D, int Q>
double Project(int size, const double* factor, const double* h, double* loading) {
  const int d = Size<D>(size);
  const ConstColumns<Q> columns{factor, d};
  const auto products = [&](int j) DRIFTLINE_INLINE {
    Quad sum = -Quad{};
    if (j >= d) return Quad{};
    ForSlicesFrom<Q>(
        j, d, [&](auto rows) DRIFTLINE_INLINE { sum += (rows(columns[j]) * rows(h)).Folded(); });
    return sum;
  };
  Quad squares = -Quad{};
  For<Q>(Stride(d) / 4, [&](int k) DRIFTLINE_INLINE {
    const int j = 4 * k;
    const Quad sums = Sums(products(j), products(j + 1), products(j + 2), products(j + 3));
    Store(loading + j, sums);
    squares += sums * sums;
  });
  return Sum(squares);
}

// Carlson's update: Givens rotations from the last column to the first, which keep L triangular.
template <int D, int Q>
void Condition(int size, double* gaussian, const double* loading, double noise_variance,
               double innovation) {
  const int d = Size<D>(size);
  const Columns<Q> factor = Columns<Q>{gaussian, d}.From(1);
  ForSlices<Q>(d, [&](auto rows) DRIFTLINE_INLINE {
    auto cross = kZero(rows, 0);  // the covariance of x with the reading, over the columns so far
    double variance = noise_variance;
    For<D>(d, [&](int from_end) DRIFTLINE_INLINE {
      const int j = d - 1 - from_end;
      const double f = loading[j];
      if (f * f == 0) return;
      const double next = variance + f * f;
      if (j < rows.top + 4 * rows.kQuads) {  // or else these rows of the column are zero
        const double shrink = __builtin_sqrt(variance / next);
        const double explained = variance != 0 ? f / variance : 0;
        const auto old = rows(factor[j]);
        rows.Put(factor[j], (old - cross * explained) * shrink);
        cross = cross + old * f;
      }
      variance = next;
    });
    rows.Put(gaussian, rows(gaussian) + cross * (innovation / variance));
  });
}

template <int D, int Q>
void Centre(int size, const double* gaussian, double* out) {
  const int d = Size<D>(size);
  const Columns<Q> centred{out, d};
  Fill(centred, 1, kZero);
  Copy(ConstColumns<Q>{gaussian, d}[1], d, centred.From(1));
}

template <int D, int Q>
void Correct(int size, const double* step, const double* deviation, double* out) {
  const int d = Size<D>(size);
  const ConstColumns<Q> old_step{step, d};
  const Columns<Q> link{out, d};
  AddProduct<D>(step, old_step.From(d + 1), deviation, link[d + 1]);
  Copy(ConstColumns<Q>{deviation, d}[1], d, link.From(1));
  Copy(old_step[1], 2 * d, link.From(d + 2));
}

template <int D, int Q>
void Apply(int size, const double* step, const double* gaussian, double* out, double* scratch) {
  const int d = Size<D>(size);
  const ConstColumns<Q> back{step, d}, gain = back.From(d + 1);
  const Columns<Q> earlier{out, d};
  Room<D, Q, 1, 1> room(d, scratch);
  const Columns<Q> carried = *room;  // [mean | factor]
  AddProduct<D>(step, gain, gaussian, carried[0]);
  Product<D>(carried.From(1), d, kNothing, Of(gain),
             Lower<Q>{ConstColumns<Q>{gaussian, d}.From(1), d});
  Copy(carried[0], 1, earlier);
  Triangularise<D, Q, LowerTransposed>(back.From(1), carried.From(1), earlier.From(1), scratch);
}

template <int D, int Q>
void Compose(int size, const double* earlier, const double* later, double* out, double* scratch) {
  const int d = Size<D>(size);
  const auto gain = [=](const double* step)
                        DRIFTLINE_INLINE { return ConstColumns<Q>{step, d}.From(d + 1); };
  Room<D, Q, 1> product(d, scratch);
  Product<D>(*product, d, kNothing, Of(gain(earlier)), Plain<Q>{gain(later), d});
  Apply<D, Q>(d, earlier, later, out, scratch);
  // A long product of gains decays, and arithmetic on subnormal numbers is very slow.
  Fill(Columns<Q>{out, d}.From(d + 1), d,
       [&](auto rows, int j) DRIFTLINE_INLINE { return rows((*product)[j]) + 1e-130 + -1e-130; });
}

}  // namespace driftline::DRIFTLINE_WIDTH
