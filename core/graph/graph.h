// A hash-consed expression graph: equal expressions are one node.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <unordered_map>
#include <utility>
#include <vector>

namespace driftline {

// A node's operands always have smaller ids than it has.
using NodeId = std::uint32_t;

// There is no subtraction or division: a - b is a + (-1)·b, and a / b is a · reciprocal(b).
// These are the operations that code refers to by name. The table in primitive.cc has more.
enum class Op : std::uint8_t {
  kConstant,
  kVariable,
  kAdd,
  kMultiply,
  kInterval,        // how many numbers of the sorted array b are at most a
  kEntry,           // number a of the array b
  kIfPositive,      // b if a > 0, and else 0, even where b has no value
  kUnlessPositive,  // the reverse
  kMod,
  kFloor,
  kPow,
  kAtan2,
  kReciprocal,
  kReciprocalOrZero,  // 0 at 0, so that |v|·v has derivatives at v = 0
  kSqrt,
  kAbs,
  kSign,
  kExp,
  kLog,
  kSin,
  kCos,
  kTan,
  kAtan,
  kSinh,
  kCosh,
  kTanh,
  kCosOfRoot,   // cos(√a)
  kSincOfRoot,  // sin(√a)/√a
  kAtanOfRoot,  // atan(√a)/√a
};

int Arity(Op op);

// Kinds of variable, as bits. States differ between sigma points. Differentials (dt, dW) exist only
// while an equation is read. The rest are "uniforms", and are numbered together.
enum VariableKind : std::uint8_t {
  kState = 1,
  kTime = 2,
  kStep = 4,
  kInput = 8,
  kParameter = 16,
  kDifferential = 32,
};

// The uniforms are the time, the step length, the inputs and then the parameters.
inline constexpr int kTimeSlot = 0;
inline constexpr int kStepSlot = 1;
inline constexpr int kFirstInputSlot = 2;

struct Node {
  bool operator==(const Node&) const = default;

  Op op = Op::kConstant;
  std::uint8_t kinds = 0;  // of the variables that it depends on
  NodeId a = 0;            // the first operand, or a variable's index
  NodeId b = 0;
  double value = 0;          // of a constant
  std::uint64_t states = 0;  // bit i % 64 is set if it depends on state i
};

// Building simplifies, but never expands a sum: (x - anchor) stays as it was written, which is what
// keeps its digits far from the origin. Not thread-safe while it grows.
class Graph {
 public:
  static constexpr NodeId kZero = 0;
  static constexpr NodeId kOne = 1;

  // Growing past `max_nodes` throws a Refusal.
  explicit Graph(std::size_t max_nodes = SIZE_MAX);

  // Calls `check` now and then while the graph grows. It may throw, to stop the work.
  void WhileGrowing(std::function<void()> check) { check_ = std::move(check); }

  NodeId Constant(double value);
  NodeId Variable(VariableKind kind, int index);
  NodeId Add(NodeId a, NodeId b);
  NodeId Subtract(NodeId a, NodeId b) { return Add(a, Scale(-1, b)); }
  NodeId Multiply(NodeId a, NodeId b);
  NodeId Scale(double factor, NodeId a) { return Multiply(Constant(factor), a); }
  NodeId Square(NodeId a) { return Multiply(a, a); }
  NodeId Divide(NodeId a, NodeId b);
  NodeId Pow(NodeId base, NodeId exponent);
  NodeId Apply(Op op, NodeId a, NodeId b = kZero);
  NodeId WherePositive(NodeId test, NodeId then, NodeId otherwise) {
    const NodeId first = Apply(Op::kIfPositive, test, then);
    return Add(first, Apply(Op::kUnlessPositive, test, otherwise));
  }

  // Keeps numbers for kInterval and kEntry, and returns their second operand.
  NodeId Array(std::vector<double> numbers);
  const std::vector<double>& array(NodeId id) const {
    return arrays_[static_cast<std::size_t>(nodes_[id].value)];
  }

  // `root` with variables replaced: each key of `done` by its value. Results are added to `done`.
  NodeId Substitute(NodeId root, std::unordered_map<NodeId, NodeId>& done);

  const Node& operator[](NodeId id) const { return nodes_[id]; }
  std::size_t size() const { return nodes_.size(); }
  bool IsConstant(NodeId id) const { return nodes_[id].op == Op::kConstant; }
  bool DependsOn(NodeId id, unsigned kinds) const { return (nodes_[id].kinds & kinds) != 0; }

  // The nodes under `roots`, depth first, each after its operands.
  std::vector<NodeId> Reachable(std::span<const NodeId> roots) const;

  // Bytes that are equal for equal expressions, whatever else their graphs hold.
  std::string Fingerprint(std::span<const NodeId> roots) const;

  // The value of every node under `roots`, by id. This is the slow, plain meaning of a graph.
  std::vector<double> Evaluate(std::span<const NodeId> roots, std::span<const double> uniforms,
                               std::span<const double> states = {}) const;

 private:
  struct NodeHash {
    std::size_t operator()(const Node& node) const;
  };
  struct Term {
    NodeId coefficient;
    NodeId core;
  };

  double Compute(Op op, double a, double b) const;
  int Rank(NodeId id) const;
  Term Split(NodeId id, int rank) const;
  NodeId Commutative(Op op, NodeId a, NodeId b);
  NodeId Operation(Op op, NodeId a, NodeId b);
  NodeId Intern(const Node& node);

  std::size_t max_nodes_;
  std::function<void()> check_;
  std::vector<Node> nodes_;
  std::vector<std::vector<double>> arrays_;
  std::unordered_map<Node, NodeId, NodeHash> ids_;
};

}  // namespace driftline
