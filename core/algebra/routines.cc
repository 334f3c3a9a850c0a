// The routines for one SIMD width.
#include "core/algebra/routines.h"

#include "core/algebra/coordinates.h"
#include "core/algebra/gaussian.h"
#include "core/algebra/regression.h"

namespace driftline {
namespace DRIFTLINE_WIDTH {

template <int D, int Q = Stride(D) / 4>
constexpr Routines kRoutines = {Spread<D, Q>,      Regress<D, Q>,   Cholesky<D, Q>,  Predict<D, Q>,
                                Project<D, Q>,     Condition<D, Q>, Apply<D, Q>,     Compose<D, Q>,
                                MultiplyAdd<D, Q>, Variances<D, Q>, Centre<D, Q>,    Correct<D, Q>,
                                NormIsBelow<D, Q>, Rebase<D, Q>,    Transform<D, Q>, Add<D, Q>,
                                Align<D, Q>,       Unalign<D, Q>};

}  // namespace DRIFTLINE_WIDTH

template <>
const Routines& RoutinesWithLanes<DRIFTLINE_LANES>(int d) {
  using DRIFTLINE_WIDTH::kRoutines;
  static constexpr const Routines* kBySize[] = {&kRoutines<1>, &kRoutines<2>, &kRoutines<3>,
                                                &kRoutines<4>, &kRoutines<5>, &kRoutines<6>};
  static constexpr const Routines* kByHeight[] = {&kRoutines<0, 2>, &kRoutines<0, 3>,
                                                  &kRoutines<0, 4>};
  if (d <= 6) return *kBySize[d - 1];
  return d <= 16 ? *kByHeight[Stride(d) / 4 - 2] : kRoutines<0>;
}

}  // namespace driftline
