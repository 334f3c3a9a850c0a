// The table of routines for one size and one SIMD width, on bare memory. algebra.h says what each
// does, and views.h how its arguments are laid out.
#pragma once

#include <cstddef>

namespace driftline {

constexpr int Stride(int d) { return (d + 3) & ~3; }
constexpr std::size_t MatrixSize(int d) { return static_cast<std::size_t>(d) * Stride(d); }
constexpr std::size_t GaussianSize(int d) { return Stride(d) + MatrixSize(d); }
constexpr std::size_t StepSize(int d) { return GaussianSize(d) + MatrixSize(d); }
constexpr std::size_t ScratchSize(int d) { return 12 * GaussianSize(d); }

// A quadrature rule for N(0, I), laid out as kernels want it.
struct RuleView {
  struct Range {
    int begin;
    int end;
  };
  struct Term {
    int point;
    int state;
    double number;
  };

  std::size_t batches;
  const double* points;              // [batch][state][lane]
  const double* weighted_points;     // likewise: the weights that give the slopes
  const double* mean_weights;        // [batch][lane]
  const double* covariance_weights;  // [batch][lane]

  // Most of those numbers are zero in most rules. This says which are not.
  const Range* ranges;      // [batch]: of the states in `points`
  int weighed;              // the points up to the last with a mean or a covariance weight
  const Term* slopes;       // of `weighted_points`, as far as `coordinates`
  const Term* coordinates;  // of `points`, in their order, and then a term for the point -1
};

// `scratch` holds ScratchSize(d) numbers.
struct Routines {
  void (*spread)(int d, const RuleView& rule, const double* gaussian, double* points);
  void (*regress)(int d, int n, const RuleView& rule, const double* values, double* fit,
                  double* noise, double* spare);
  bool (*cholesky)(int d, const double* covariance, const double* variances, double* factor,
                   double* scratch);
  bool (*predict)(int d, const double* gaussian, const double* fit, const double* covariance,
                  const double* noise, double* next, double* step, double* scratch);
  double (*project)(int d, const double* factor, const double* h, double* loading);
  void (*condition)(int d, double* gaussian, const double* loading, double noise_variance,
                    double innovation);
  void (*apply)(int d, const double* step, const double* gaussian, double* out, double* scratch);
  void (*compose)(int d, const double* earlier, const double* later, double* out, double* scratch);
  void (*multiply_add)(int d, const double* matrix, const double* columns, int count, double* out);
  void (*variances)(int d, const double* factor, double* out);
  void (*centre)(int d, const double* gaussian, double* out);
  void (*correct)(int d, const double* step, const double* deviation, double* out);
  bool (*norm_is_below)(int d, const double* matrix, double bound, double* scratch);
  void (*rebase)(int d, int n, const double* factor, const double* coordinates, double* map,
                 double* scratch);
  void (*transform)(int d, const double* matrix, const double* points, std::size_t batches,
                    double* out);
  bool (*add)(int d, const double* a, const double* b, double* out);
  void (*align)(int d, const int* states, int count, const double* gaussian, double* out,
                double* mirrors);
  void (*unalign)(int d, int n, const int* states, int count, const double* mirrors, double* slope);
};

// Routines for d states, and rules with 2, 4 or 8 lanes. The processor must have that many.
const Routines& RoutinesFor(int d, int lanes);

template <int Lanes>
const Routines& RoutinesWithLanes(int d);
template <>
const Routines& RoutinesWithLanes<2>(int d);
template <>
const Routines& RoutinesWithLanes<4>(int d);
template <>
const Routines& RoutinesWithLanes<8>(int d);

}  // namespace driftline
