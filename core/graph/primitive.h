// What is known about each operation: its name, its value and its derivative.
#pragma once

#include <span>
#include <string_view>

#include "core/graph/graph.h"

namespace driftline {

struct Primitive {
  enum Trait : std::uint8_t {
    kCallable = 1,  // by its name, in a model file
    kPeriodic = 2,
    kLevelsOff = 4,  // its features lie where its argument is near zero
  };

  Op op;
  std::string_view name;  // the C library's, where it has one
  unsigned traits;
  // Which of SLEEF's vector functions of that name to use, if any. u35 is accurate to 3.5 ulp and
  // is about twice as fast as u10, which serves where there is no u35 or that has a smaller domain.
  std::string_view sleef;
  double (*value)(double a, double b);  // null for those that read the graph's arrays
  // The derivative of `self` = op(a, b) with respect to a, and to b (null for one operand).
  NodeId (*by_a)(Graph& graph, NodeId self, NodeId a, NodeId b);
  NodeId (*by_b)(Graph& graph, NodeId self, NodeId a, NodeId b) = nullptr;
  // If it has kinks or jumps, an expression that changes sign at each.
  NodeId (*switching)(Graph& graph, NodeId a, NodeId b) = nullptr;
  // If not empty, a power series that gives it to within rounding where 0 ≤ a < reach.
  std::span<const double> series{};
  double reach = 0;
};

// Every operation that has operands.
std::span<const Primitive> Primitives();

const Primitive& PrimitiveOf(Op op);

}  // namespace driftline
