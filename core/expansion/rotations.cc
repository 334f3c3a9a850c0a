#include "core/expansion/rotations.h"

#include <algorithm>

namespace driftline {
namespace {

using symbolic::Matrix3;
using symbolic::Quaternion;
using symbolic::Vector3;

template <class Nodes>
Nodes Variables(Graph& graph, VariableKind kind, int first) {
  Nodes nodes{};
  for (NodeId& node : nodes) node = graph.Variable(kind, first++);
  return nodes;
}

template <class Nodes>
void Assign(Graph& graph, int first, const Nodes& values, NodeMap& map) {
  for (const NodeId value : values) map[graph.Variable(kState, first++)] = value;
}

void AssignRotation(Graph& graph, const System& system, int r, const Quaternion& q, NodeMap& map) {
  Assign(graph, system.quaternion_variable(r), q, map);
  Assign(graph, system.matrix_variable(r), symbolic::ToMatrix(graph, q), map);
}

// v + first·φ×v + second·φ×(φ×v)
Vector3 Bent(Graph& graph, const Vector3& v, const Vector3& phi, NodeId first, NodeId second) {
  const Vector3 once = symbolic::Cross(graph, phi, v);
  const Vector3 twice = symbolic::Cross(graph, phi, once);
  Vector3 sum{};
  for (int i = 0; i < 3; ++i) {
    sum[i] = graph.Add(v[i], graph.Multiply(first, once[i]));
    sum[i] = graph.Add(sum[i], graph.Multiply(second, twice[i]));
  }
  return sum;
}

// How a small change of φ turns M·Exp(φ), in the world's axes: M times Exp's left Jacobian.
Matrix3 TurnOfChange(Graph& graph, const Matrix3& m, const Vector3& phi) {
  const NodeId squared = symbolic::SquaredNorm(graph, phi);
  const NodeId half_sinc = graph.Apply(Op::kSincOfRoot, graph.Scale(0.25, squared));
  const NodeId first = graph.Scale(-0.5, graph.Square(half_sinc));
  const NodeId second =
      graph.Multiply(graph.Subtract(Graph::kOne, graph.Apply(Op::kSincOfRoot, squared)),
                     graph.Apply(Op::kReciprocalOrZero, squared));
  Matrix3 product{};
  for (int i = 0; i < 9; i += 3)
    std::ranges::copy(Bent(graph, {m[i], m[i + 1], m[i + 2]}, phi, first, second), &product[i]);
  return product;
}

Vector3 DeviationOfPoint(Graph& graph, const ModelFile& file, int first) {
  auto deviation = Variables<Vector3>(graph, kState, first);
  for (int k = 0; k < 3; ++k) {
    deviation[k] =
        graph.Subtract(deviation[k], graph.Variable(kParameter, file.mean_slot() + first + k));
  }
  return deviation;
}

Quaternion MeanRotation(Graph& graph, const ModelFile& file, int r) {
  return Variables<Quaternion>(graph, kParameter, file.quaternion_slot(r));
}

NodeMap VariablesAtMean(Graph& graph, const ModelFile& file) {
  const System& system = file.system;
  NodeMap values;
  for (int i = 0; i < system.size(); ++i)
    values[graph.Variable(kState, i)] = graph.Variable(kParameter, file.mean_slot() + i);
  for (int r = 0; r < std::ssize(system.rotations); ++r) {
    AssignRotation(graph, system, r, MeanRotation(graph, file, r), values);
    Assign(graph, system.rotations[r], Vector3{}, values);
  }
  return values;
}

}  // namespace

NodeMap RatesOfVariables(Graph& graph, const System& system, const std::vector<NodeId>& velocity,
                         Axes axes) {
  NodeMap rates;
  Assign(graph, 0, velocity, rates);
  for (int r = 0; r < std::ssize(system.rotations); ++r) {
    const int first = system.rotations[r];
    const Vector3 w = ThreeFrom(velocity, first);
    if (w == Vector3{}) continue;
    const auto q = Variables<Quaternion>(graph, kState, system.quaternion_variable(r));
    Quaternion half{};
    for (int k = 0; k < 3; ++k) half[k + 1] = graph.Scale(0.5, w[k]);
    const bool body = axes == Axes::kBody;
    Assign(graph, system.quaternion_variable(r),
           symbolic::Multiply(graph, body ? q : half, body ? half : q), rates);
    const auto m = Variables<Matrix3>(graph, kState, system.matrix_variable(r));
    for (int i = 0; i < 3; ++i) {
      const Vector3 line = body ? symbolic::Cross(graph, {m[3 * i], m[3 * i + 1], m[3 * i + 2]}, w)
                                : symbolic::Cross(graph, w, {m[i], m[3 + i], m[6 + i]});
      for (int k = 0; k < 3; ++k) rates[m[body ? 3 * i + k : 3 * k + i]] = line[k];
    }
    const auto phi = Variables<Vector3>(graph, kState, first);
    const NodeId one_half = graph.Constant(0.5);
    Assign(graph, first, Bent(graph, w, phi, one_half, graph.Constant(1.0 / 12)), rates);
  }
  std::erase_if(rates, [](const auto& rate) { return rate.second == Graph::kZero; });
  return rates;
}

NodeMap VariablesAfter(Graph& graph, const System& system, const std::vector<NodeId>& increment) {
  NodeMap after;
  for (int i = 0; i < system.size(); ++i) {
    const NodeId state = graph.Variable(kState, i);
    after[state] = graph.Add(state, increment[i]);
  }
  for (int r = 0; r < std::ssize(system.rotations); ++r) {
    const auto q = Variables<Quaternion>(graph, kState, system.quaternion_variable(r));
    const Quaternion turn = symbolic::Exp(graph, ThreeFrom(increment, system.rotations[r]));
    AssignRotation(graph, system, r, symbolic::Multiply(graph, q, turn), after);
  }
  return after;
}

NodeMap RotationsAtState(Graph& graph, const System& system) {
  NodeMap values;
  for (int r = 0; r < std::ssize(system.rotations); ++r) {
    const auto vector = Variables<Vector3>(graph, kState, system.rotations[r]);
    AssignRotation(graph, system, r, symbolic::Exp(graph, vector), values);
  }
  return values;
}

NodeMap RotationsAtPoints(Graph& graph, const ModelFile& file) {
  const System& system = file.system;
  NodeMap values;
  for (int r = 0; r < std::ssize(system.rotations); ++r) {
    const int first = system.rotations[r];
    const Quaternion deviation = symbolic::Exp(graph, DeviationOfPoint(graph, file, first));
    AssignRotation(graph, system, r,
                   symbolic::Multiply(graph, deviation, MeanRotation(graph, file, r)), values);
    Assign(graph, first, Vector3{}, values);
  }
  return values;
}

std::vector<NodeId> EmbeddedDrift(Graph& graph, const System& system) {
  NodeMap rates = RatesOfVariables(graph, system, system.drift, Axes::kBody);
  for (const int first : system.rotations) Assign(graph, first, Vector3{}, rates);
  std::vector<NodeId> drift(system.matrix_variable(0));
  for (int i = 0; i < std::ssize(drift); ++i) drift[i] = rates[graph.Variable(kState, i)];
  return drift;
}

NodeMap MatricesOfQuaternions(Graph& graph, const System& system) {
  NodeMap values;
  for (int r = 0; r < std::ssize(system.rotations); ++r) {
    AssignRotation(graph, system, r,
                   Variables<Quaternion>(graph, kState, system.quaternion_variable(r)), values);
  }
  return values;
}

void SubstituteAll(Graph& graph, NodeMap values, std::vector<NodeId>& nodes) {
  if (values.empty()) return;
  for (NodeId& node : nodes) node = graph.Substitute(node, values);
}

void TurnRows(Graph& graph, const System& system, const std::vector<Matrix3>& turns, int columns,
              int row_stride, int column_stride, std::vector<NodeId>& matrix) {
  for (std::size_t r = 0; r < turns.size(); ++r) {
    for (int j = 0; j < columns; ++j) {
      const auto entry = [&](int k) -> NodeId& {
        return matrix[(system.rotations[r] + k) * row_stride + j * column_stride];
      };
      const Vector3 turned = symbolic::Multiply(graph, turns[r], {entry(0), entry(1), entry(2)});
      for (int k = 0; k < 3; ++k) entry(k) = turned[k];
    }
  }
}

std::vector<Matrix3> RotationMatrices(Graph& graph, const System& system) {
  std::vector<Matrix3> matrices(system.rotations.size());
  for (int r = 0; r < std::ssize(matrices); ++r)
    matrices[r] = Variables<Matrix3>(graph, kState, system.matrix_variable(r));
  return matrices;
}

std::vector<NodeId> StepAtPoints(Graph& graph, const ModelFile& file,
                                 std::vector<NodeId>& increment, std::vector<NodeId>& covariance) {
  const System& system = file.system;
  if (system.rotations.empty()) return {};
  const int d = system.size();
  std::vector<NodeId> mean_increment = increment;
  SubstituteAll(graph, VariablesAtMean(graph, file), mean_increment);
  const NodeMap at_points = RotationsAtPoints(graph, file);
  SubstituteAll(graph, at_points, increment);
  SubstituteAll(graph, at_points, covariance);

  std::vector<NodeId> ends;
  std::vector<Matrix3> turns;
  for (int r = 0; r < std::ssize(system.rotations); ++r) {
    const int first = system.rotations[r];
    const Quaternion start = MeanRotation(graph, file, r);
    const Vector3 mean_turn = ThreeFrom(mean_increment, first);
    const Quaternion end = symbolic::Multiply(graph, start, symbolic::Exp(graph, mean_turn));
    ends.insert(ends.end(), end.begin(), end.end());
    turns.push_back(TurnOfChange(graph, symbolic::ToMatrix(graph, start), mean_turn));
    Vector3 change{};
    if (const Vector3 turn = ThreeFrom(increment, first); turn != mean_turn) {
      auto point = Variables<Quaternion>(graph, kState, system.quaternion_variable(r));
      for (NodeId& part : point) part = at_points.at(part);
      point = symbolic::Multiply(graph, point, symbolic::Exp(graph, turn));
      change =
          symbolic::Log(graph, symbolic::Multiply(graph, point, symbolic::Conjugate(graph, end)));
      const Vector3 deviation = DeviationOfPoint(graph, file, first);
      for (int k = 0; k < 3; ++k) change[k] = graph.Subtract(change[k], deviation[k]);
    }
    std::ranges::copy(change, &increment[first]);
  }
  TurnRows(graph, system, turns, d, 1, d, covariance);
  TurnRows(graph, system, turns, d, d, 1, covariance);
  return ends;
}

std::vector<NodeId> ChannelEquations(Graph& graph, const ModelFile& file) {
  const System& system = file.system;
  std::vector<NodeId> equations(system.channels.size());
  std::ranges::transform(system.channels, equations.begin(), &Channel::equation);
  for (int r = 0; r < std::ssize(system.rotation_channels); ++r) {
    NodeId* h = &equations[system.rotation_channels[r]];
    const auto reading = Variables<Quaternion>(graph, kParameter, file.reading_slot(r));
    Quaternion error =
        symbolic::Multiply(graph, symbolic::Conjugate(graph, reading), {h[0], h[1], h[2], h[3]});
    // All points go the way round that is shorter for their mean, or they would straddle a cut.
    NodeMap at_mean = VariablesAtMean(graph, file);
    const NodeId sign =
        graph.WherePositive(graph.Substitute(error[0], at_mean), Graph::kOne, graph.Constant(-1));
    for (NodeId& part : error) part = graph.Multiply(sign, part);
    h[0] = Graph::kZero;
    std::ranges::copy(symbolic::Log(graph, error), h + 1);
  }
  return equations;
}

}  // namespace driftline
