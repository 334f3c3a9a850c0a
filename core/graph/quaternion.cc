#include "core/graph/quaternion.h"

namespace driftline::symbolic {
namespace {

Vector3 Scaled(Graph& g, NodeId scale, const Vector3& v) {
  return {g.Multiply(scale, v[0]), g.Multiply(scale, v[1]), g.Multiply(scale, v[2])};
}

Vector3 Imaginary(const Quaternion& q) { return {q[1], q[2], q[3]}; }

Quaternion Join(NodeId w, const Vector3& v) { return {w, v[0], v[1], v[2]}; }

// cos(θ/2) and sin(θ/2)/θ.
std::pair<NodeId, NodeId> HalfAngle(Graph& g, const Vector3& v) {
  const NodeId squared = g.Scale(0.25, SquaredNorm(g, v));
  return {g.Apply(Op::kCosOfRoot, squared), g.Scale(0.5, g.Apply(Op::kSincOfRoot, squared))};
}

// Σ (-θ²/4)ᵏ·first!/(2k + first)!
NodeId Series(Graph& g, NodeId squared_angle, int first) {
  NodeId sum = Graph::kOne;
  for (int n = first + 12; n > first; n -= 2)
    sum = g.Add(Graph::kOne, g.Scale(-0.25 / (n * (n - 1)), g.Multiply(squared_angle, sum)));
  return sum;
}

}  // namespace

Vector3 Cross(Graph& g, const Vector3& a, const Vector3& b) {
  Vector3 product{};
  for (int k = 0; k < 3; ++k) {
    const int i = (k + 1) % 3;
    const int j = (k + 2) % 3;
    const NodeId first = g.Multiply(a[i], b[j]);
    product[k] = g.Subtract(first, g.Multiply(a[j], b[i]));
  }
  return product;
}

Vector3 Multiply(Graph& g, const Matrix3& m, const Vector3& v) {
  Vector3 product{};
  for (int i = 0; i < 9; ++i) product[i / 3] = g.Add(product[i / 3], g.Multiply(m[i], v[i % 3]));
  return product;
}

Quaternion Multiply(Graph& g, const Quaternion& a, const Quaternion& b) {
  Quaternion product = Join(g.Multiply(a[0], b[0]), Cross(g, Imaginary(a), Imaginary(b)));
  for (int i = 1; i < 4; ++i) {
    product[0] = g.Subtract(product[0], g.Multiply(a[i], b[i]));
    product[i] = g.Add(product[i], g.Multiply(a[0], b[i]));
    product[i] = g.Add(product[i], g.Multiply(a[i], b[0]));
  }
  return product;
}

Quaternion Conjugate(Graph& g, const Quaternion& q) {
  return Join(q[0], Scaled(g, g.Constant(-1), Imaginary(q)));
}

NodeId SquaredNorm(Graph& g, std::span<const NodeId> v) {
  NodeId sum = Graph::kZero;
  for (const NodeId x : v) sum = g.Add(sum, g.Square(x));
  return sum;
}

Matrix3 ToMatrix(Graph& g, const Quaternion& q) {
  Matrix3 m{};
  for (int k = 0; k < 3; ++k) {
    const int i = (k + 1) % 3;
    const int j = (k + 2) % 3;
    const NodeId others = SquaredNorm(g, std::array{q[i + 1], q[j + 1]});
    const NodeId symmetric = g.Multiply(q[i + 1], q[j + 1]);
    const NodeId skew = g.Multiply(q[0], q[k + 1]);
    m[4 * k] = g.Add(Graph::kOne, g.Scale(-2, others));
    m[3 * i + j] = g.Scale(2, g.Subtract(symmetric, skew));
    m[3 * j + i] = g.Scale(2, g.Add(symmetric, skew));
  }
  return m;
}

Quaternion Exp(Graph& g, const Vector3& v) {
  const auto [w, scale] = HalfAngle(g, v);
  return Join(w, Scaled(g, scale, v));
}

Quaternion SmoothExp(Graph& g, const Vector3& v) {
  const auto [w, scale] = HalfAngle(g, v);
  const NodeId squared = SquaredNorm(g, v);
  const NodeId far = g.Add(squared, g.Constant(-0.25));
  const NodeId real = g.WherePositive(far, w, Series(g, squared, 0));
  return Join(real, Scaled(g, g.WherePositive(far, scale, g.Scale(0.5, Series(g, squared, 1))), v));
}

// The imaginary part over |q| + w has the length tan(θ/4).
Vector3 Log(Graph& g, const Quaternion& q) {
  const NodeId squared = SquaredNorm(g, Imaginary(q));
  const NodeId length = g.Apply(Op::kSqrt, g.Add(squared, g.Square(q[0])));
  const NodeId inverse = g.Apply(Op::kReciprocalOrZero, g.Add(length, q[0]));
  const NodeId ratio = g.Apply(Op::kAtanOfRoot, g.Multiply(squared, g.Square(inverse)));
  return Scaled(g, g.Scale(4, g.Multiply(ratio, inverse)), Imaginary(q));
}

Vector3 ShortestLog(Graph& g, const Quaternion& q) {
  const NodeId sign = g.WherePositive(q[0], Graph::kOne, g.Constant(-1));
  return Scaled(g, sign, Log(g, Join(g.Multiply(sign, q[0]), Imaginary(q))));
}

}  // namespace driftline::symbolic
