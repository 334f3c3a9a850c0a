#include "core/graph/primitive.h"

#include <array>
#include <cmath>
#include <numbers>

namespace driftline {
namespace {

NodeId OverSquaredRadius(Graph& g, NodeId numerator, NodeId y, NodeId x) {
  return g.Multiply(numerator, g.Apply(Op::kReciprocalOrZero, g.Add(g.Square(x), g.Square(y))));
}

NodeId OneMinusSquare(Graph& g, NodeId a) { return g.Subtract(Graph::kOne, g.Square(a)); }

NodeId AsinSlope(Graph& g, NodeId /*self*/, NodeId a, NodeId /*b*/) {
  return g.Apply(Op::kReciprocal, g.Apply(Op::kSqrt, OneMinusSquare(g, a)));
}

NodeId MinusSquare(Graph& g, NodeId self, NodeId /*a*/, NodeId /*b*/) {
  return g.Scale(-1, g.Square(self));
}

NodeId Flat(Graph& /*g*/, NodeId /*self*/, NodeId /*a*/, NodeId /*b*/) { return Graph::kZero; }

NodeId AtZero(Graph& /*g*/, NodeId a, NodeId /*b*/) { return a; }

NodeId AtWholeNumbers(Graph& g, NodeId a, NodeId /*b*/) {
  return g.Apply(Op::kSin, g.Scale(std::numbers::pi, a));
}

// A quotient is a product with a reciprocal, which can put 49/49 just below 1.
double Floor(double a, double /*b*/) {
  return a == std::floor(a) ? a : std::floor(a + std::abs(a) * 0x1p-52);
}

// With the sign of b.
double Mod(double a, double b) {
  const double rest = std::fmod(a, b);
  return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

// Σ (-a)ᵏ/divisor(k)
template <std::size_t N>
consteval std::array<double, N> Alternating(double (*divisor)(int k)) {
  std::array<double, N> series{};
  for (int k = 0; k < static_cast<int>(N); ++k) series[k] = (k % 2 == 0 ? 1 : -1) / divisor(k);
  return series;
}

constexpr double Factorial(int n) { return n == 0 ? 1 : n * Factorial(n - 1); }
constexpr auto kCosSeries = Alternating<10>([](int k) { return Factorial(2 * k); });
constexpr auto kSincSeries = Alternating<10>([](int k) { return Factorial(2 * k + 1); });
constexpr auto kAtanSeries = Alternating<10>([](int k) { return 2.0 * k + 1; });

// Of self = f(√a)/√a, given f'(√a). Near zero it loses digits, but no more than a factor of a
// hides.
NodeId SlopeOverRoot(Graph& g, NodeId self, NodeId a, NodeId slope) {
  return g.Multiply(g.Subtract(slope, self), g.Scale(0.5, g.Apply(Op::kReciprocalOrZero, a)));
}

constexpr auto kFirst = static_cast<std::size_t>(Op::kAdd);
constexpr Op kNext{};  // for an operation that needs no name in Op

template <std::size_t N>
consteval std::array<Primitive, N> Numbered(std::array<Primitive, N> table) {
  for (std::size_t i = 0; i < N; ++i) {
    const auto op = static_cast<Op>(kFirst + i);
    if (table[i].op != kNext && table[i].op != op) throw "the table must be in the order of Op";
    table[i].op = op;
  }
  return table;
}

using enum Primitive::Trait;
constexpr auto kPrimitives = Numbered(std::to_array<Primitive>({
    {Op::kAdd, "+", 0, "", [](double a, double b) { return a + b; },
     [](Graph&, NodeId, NodeId, NodeId) { return Graph::kOne; },
     [](Graph&, NodeId, NodeId, NodeId) { return Graph::kOne; }},
    {Op::kMultiply, "*", 0, "", [](double a, double b) { return a * b; },
     [](Graph&, NodeId, NodeId, NodeId b) { return b; },
     [](Graph&, NodeId, NodeId a, NodeId) { return a; }},
    {Op::kInterval, "interval", 0, "", nullptr, Flat, Flat},
    {Op::kEntry, "entry", 0, "", nullptr, Flat, Flat},
    {Op::kIfPositive, "where", 0, "", [](double a, double b) { return a > 0    ? b
                                                                      : a <= 0 ? 0
                                                                               : a; },
     Flat, Flat, AtZero},
    {Op::kUnlessPositive, "where", 0, "",
     [](double a, double b) { return a > 0    ? 0
                                     : a <= 0 ? b
                                              : a; }, Flat, Flat, AtZero},
    {Op::kMod, "mod", kCallable, "", Mod,
     [](Graph&, NodeId, NodeId, NodeId) { return Graph::kOne; },
     [](Graph& g, NodeId, NodeId a, NodeId b) {
       return g.Scale(-1, g.Apply(Op::kFloor, g.Divide(a, b)));
     },
     [](Graph& g, NodeId a, NodeId b) { return AtWholeNumbers(g, g.Divide(a, b), b); }},
    {Op::kFloor, "floor", kCallable, "", Floor, Flat, nullptr, AtWholeNumbers},
    {Op::kPow, "pow", 0, "u10", [](double a, double b) { return std::pow(a, b); },
     [](Graph& g, NodeId, NodeId a, NodeId b) {
       return g.Multiply(b, g.Pow(a, g.Subtract(b, Graph::kOne)));
     },
     [](Graph& g, NodeId self, NodeId a, NodeId) {
       return g.Multiply(self, g.Apply(Op::kLog, a));
     }},
    {Op::kAtan2, "atan2", kCallable, "u35", [](double y, double x) { return std::atan2(y, x); },
     [](Graph& g, NodeId, NodeId y, NodeId x) { return OverSquaredRadius(g, x, y, x); },
     [](Graph& g, NodeId, NodeId y, NodeId x) {
       return OverSquaredRadius(g, g.Scale(-1, y), y, x);
     }},
    {Op::kReciprocal, "1/", 0, "", [](double a, double) { return 1 / a; }, MinusSquare},
    {Op::kReciprocalOrZero, "1/", 0, "", [](double a, double) { return a == 0 ? 0 : 1 / a; },
     MinusSquare},
    {Op::kSqrt, "sqrt", kCallable, "", [](double a, double) { return std::sqrt(a); },
     [](Graph& g, NodeId self, NodeId, NodeId) {
       return g.Scale(0.5, g.Apply(Op::kReciprocalOrZero, self));
     }},
    {Op::kAbs, "abs", kCallable, "", [](double a, double) { return std::abs(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) { return g.Apply(Op::kSign, a); }, nullptr, AtZero},
    {Op::kSign, "sign", kCallable, "", [](double a, double) { return a > 0   ? 1
                                                                     : a < 0 ? -1
                                                                             : a; },
     Flat, nullptr, AtZero},
    {Op::kExp, "exp", kCallable | kLevelsOff, "u10", [](double a, double) { return std::exp(a); },
     [](Graph&, NodeId self, NodeId, NodeId) { return self; }},
    {Op::kLog, "log", kCallable, "u35", [](double a, double) { return std::log(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) { return g.Apply(Op::kReciprocal, a); }},
    {Op::kSin, "sin", kCallable | kPeriodic, "u35", [](double a, double) { return std::sin(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) { return g.Apply(Op::kCos, a); }},
    {Op::kCos, "cos", kCallable | kPeriodic, "u35", [](double a, double) { return std::cos(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) { return g.Scale(-1, g.Apply(Op::kSin, a)); }},
    {Op::kTan, "tan", kCallable | kPeriodic, "u35", [](double a, double) { return std::tan(a); },
     [](Graph& g, NodeId self, NodeId, NodeId) { return g.Add(Graph::kOne, g.Square(self)); }},
    {Op::kAtan, "atan", kCallable | kLevelsOff, "u35",
     [](double a, double) { return std::atan(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) {
       return g.Apply(Op::kReciprocal, g.Add(Graph::kOne, g.Square(a)));
     }},
    {Op::kSinh, "sinh", kCallable, "u10", [](double a, double) { return std::sinh(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) { return g.Apply(Op::kCosh, a); }},
    {Op::kCosh, "cosh", kCallable | kLevelsOff, "u10",
     [](double a, double) { return std::cosh(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) { return g.Apply(Op::kSinh, a); }},
    {Op::kTanh, "tanh", kCallable | kLevelsOff, "u35",
     [](double a, double) { return std::tanh(a); },
     [](Graph& g, NodeId self, NodeId, NodeId) { return OneMinusSquare(g, self); }},
    {Op::kCosOfRoot, "cos_of_root", 0, "", [](double a, double) { return std::cos(std::sqrt(a)); },
     [](Graph& g, NodeId, NodeId a, NodeId) { return g.Scale(-0.5, g.Apply(Op::kSincOfRoot, a)); },
     nullptr, nullptr, kCosSeries, 1.5},
    {Op::kSincOfRoot, "sinc_of_root", 0, "",
     [](double a, double) { return a == 0 ? 1 : std::sin(std::sqrt(a)) / std::sqrt(a); },
     [](Graph& g, NodeId self, NodeId a, NodeId) {
       return SlopeOverRoot(g, self, a, g.Apply(Op::kCosOfRoot, a));
     },
     nullptr, nullptr, kSincSeries, 1.5},
    {Op::kAtanOfRoot, "atan_of_root", 0, "",
     [](double a, double) { return a == 0 ? 1 : std::atan(std::sqrt(a)) / std::sqrt(a); },
     [](Graph& g, NodeId self, NodeId a, NodeId) {
       return SlopeOverRoot(g, self, a, g.Apply(Op::kReciprocal, g.Add(Graph::kOne, a)));
     },
     nullptr, nullptr, kAtanSeries, 0.03},
    {kNext, "asin", kCallable, "u35", [](double a, double) { return std::asin(a); }, AsinSlope},
    {kNext, "acos", kCallable, "u35", [](double a, double) { return std::acos(a); },
     [](Graph& g, NodeId self, NodeId a, NodeId b) {
       return g.Scale(-1, AsinSlope(g, self, a, b));
     }},
    {kNext, "erf", kCallable | kLevelsOff, "u10", [](double a, double) { return std::erf(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) {
       return g.Scale(2 * std::numbers::inv_sqrtpi, g.Apply(Op::kExp, g.Scale(-1, g.Square(a))));
     }},
    {kNext, "log10", kCallable, "u10", [](double a, double) { return std::log10(a); },
     [](Graph& g, NodeId, NodeId a, NodeId) {
       return g.Scale(std::numbers::log10e, g.Apply(Op::kReciprocal, a));
     }},
    {kNext, "sigmoid", kCallable | kLevelsOff, "",
     [](double a, double) { return 1 / (1 + std::exp(-a)); },
     [](Graph& g, NodeId self, NodeId, NodeId) {
       return g.Multiply(self, g.Subtract(Graph::kOne, self));
     }},
}));

}  // namespace

std::span<const Primitive> Primitives() { return kPrimitives; }

const Primitive& PrimitiveOf(Op op) { return kPrimitives[static_cast<std::size_t>(op) - kFirst]; }

int Arity(Op op) { return op < Op::kAdd ? 0 : PrimitiveOf(op).by_b == nullptr ? 1 : 2; }

}  // namespace driftline
