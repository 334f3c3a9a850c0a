// The expression graph, its derivatives, and the machine code made from it.
#include <gmock/gmock.h>

#include <cmath>
#include <functional>
#include <numeric>
#include <random>

#include "core/codegen/host.h"
#include "core/codegen/machine_code.h"
#include "core/graph/derivative.h"
#include "core/graph/primitive.h"
#include "core/graph/switches.h"

namespace driftline {
namespace {

constexpr int kStates = 3;
constexpr int kFirstFunction = 4;  // after +, * and the two that read arrays
const std::vector<double> kUniforms = {0.7, 0.1, -1.3, 0.4};

// A node, and the same expression in plain C++, which no simplification has touched.
struct Expression {
  NodeId node;
  std::function<double(const double* x)> value;
};

class RandomExpressions {
 public:
  explicit RandomExpressions(unsigned seed) : random_(seed) {}

  double Uniform() { return std::uniform_real_distribution(-1.0, 1.0)(random_); }

  // Arguments are squeezed into each function's domain, away from its singular points.
  Expression Make(int depth) {
    if (depth == 0) return Leaf();
    const Expression a = Make(depth - 1);
    const Expression b = Make(static_cast<int>(random_() % depth));
    switch (random_() % 8) {
      case 0:
      case 1:
        return Apply(Op::kAdd, a, b);
      case 2:
        return Apply(Op::kMultiply, a, b);
      case 3:
        return {graph.Subtract(a.node, b.node), [=](auto x) { return a.value(x) - b.value(x); }};
      case 4: {
        const double power = static_cast<int>(random_() % 13) / 2.0 - 3;
        const Expression base = Within(1, a);
        return {graph.Pow(base.node, graph.Constant(power)),
                [=](auto x) { return std::pow(base.value(x), power); }};
      }
      default:
        const Op op =
            Primitives()[kFirstFunction + random_() % (Primitives().size() - kFirstFunction)].op;
        if (op == Op::kMod) return Apply(op, Within(0.01, a), Within(0.97, b));
        const bool positive = op == Op::kPow || PrimitiveOf(op).name.starts_with("log") ||
                              op == Op::kSqrt || op == Op::kReciprocal ||
                              op == Op::kReciprocalOrZero || !PrimitiveOf(op).series.empty();
        const double side = random_() % 2 == 0 ? 1 : -1;
        return Apply(op, Within(positive ? 1 : op == Op::kAtan2 ? side : 0.01, a), Within(0, b));
    }
  }

  Graph graph;

 private:
  Expression Constant(double c) {
    return {graph.Constant(c), [c](auto) { return c; }};
  }

  Expression Leaf() {
    const int choice = static_cast<int>(random_() % 7);
    if (choice < kStates)
      return {graph.Variable(kState, choice), [=](auto x) { return x[choice]; }};
    if (choice == 6) return Constant(std::round(2 * Uniform()));
    const int slot = choice - 2;
    return {graph.Variable(kParameter, slot), [=](auto) { return kUniforms[slot]; }};
  }

  Expression Apply(Op op, const Expression& a, const Expression& b) {
    return {graph.Apply(op, a.node, Arity(op) == 2 ? b.node : Graph::kZero),
            [=](auto x) { return PrimitiveOf(op).value(a.value(x), b.value(x)); }};
  }

  Expression Within(double centre, const Expression& a) {
    return Apply(Op::kAdd, Constant(centre),
                 Apply(Op::kMultiply, Constant(0.6), Apply(Op::kSin, a, a)));
  }

  std::mt19937 random_;
};

TEST(Graph, SimplifyingKeepsTheValue) {
  RandomExpressions random(1);
  for (int i = 0; i < 500; ++i) {
    const Expression e = random.Make(5);
    const std::vector<double> x = {random.Uniform(), random.Uniform(), random.Uniform()};
    const double expected = e.value(x.data());
    EXPECT_NEAR(random.graph.Evaluate({&e.node, 1}, kUniforms, x)[e.node], expected,
                1e-11 * (1 + std::abs(expected)));
  }
}

TEST(Graph, EqualExpressionsAreOneNode) {
  Graph g;
  const NodeId x = g.Variable(kState, 0);
  const NodeId y = g.Variable(kState, 1);
  const NodeId p = g.Variable(kParameter, 2);
  EXPECT_EQ(g.Multiply(g.Multiply(p, x), y), g.Multiply(x, g.Multiply(y, p)));
  EXPECT_EQ(g.Subtract(g.Add(x, y), g.Add(y, x)), Graph::kZero);
  EXPECT_EQ(g.Add(x, x), g.Scale(2, x));
}

TEST(Derivative, MatchesFiniteDifferencesUnlessASwitchChangesSign) {
  RandomExpressions random(2);
  int switched = 0;
  for (int i = 0; i < 2000; ++i) {
    const Expression e = random.Make(4);
    const std::vector<double> x = {random.Uniform(), random.Uniform(), random.Uniform()};
    const int state = i % kStates;
    Derivative partial(random.graph, random.graph.Variable(kState, state));
    const NodeId roots[] = {partial(e.node), partial(partial(e.node))};
    const std::vector<double> values = random.graph.Evaluate(roots, kUniforms, x);
    const double h = 1e-3;
    const auto f = [&](int steps) {
      std::vector<double> moved = x;
      moved[state] += steps * h;
      return e.value(moved.data());
    };
    const std::vector<NodeId> switches = Switches(random.graph, {&e.node, 1});
    const auto signs = [&](int steps) {
      std::vector<double> moved = x;
      moved[state] += steps * h;
      const std::vector<double> at = random.graph.Evaluate(switches, kUniforms, moved);
      std::string text;
      for (const NodeId id : switches) text += at[id] > 0 ? '+' : '-';
      return text;
    };
    if (signs(-2) != signs(2)) {
      ++switched;
      continue;
    }
    const double first = (8 * (f(1) - f(-1)) - (f(2) - f(-2))) / (12 * h);
    const double second = (16 * (f(1) + f(-1)) - (f(2) + f(-2)) - 30 * f(0)) / (12 * h * h);
    EXPECT_NEAR(values[roots[0]], first, 1e-6 * (1 + std::abs(first)));
    EXPECT_NEAR(values[roots[1]], second, 1e-5 * (1 + std::abs(second)));
  }
  EXPECT_LT(switched, 40);
}

TEST(Switches, AreThoseOfTheKindsAskedFor) {
  Graph g;
  const NodeId x = g.Variable(kState, 0);
  const NodeId input = g.Variable(kInput, 2);
  const NodeId knots = g.Array({1, 3});
  const NodeId roots[] = {g.WherePositive(input, x, g.Apply(Op::kSign, x)),
                          g.Apply(Op::kInterval, x, knots)};
  EXPECT_THAT(Switches(g, roots),
              testing::UnorderedElementsAre(x, g.Add(x, g.Constant(-1)), g.Add(x, g.Constant(-3))));
  EXPECT_THAT(Switches(g, roots, kInput), testing::ElementsAre(input));
}

TEST(Derivative, OfQuadraticDragIsFiniteAtRest) {
  Graph g;
  const NodeId u = g.Variable(kState, 0);
  const NodeId speed = g.Apply(Op::kSqrt, g.Add(g.Square(u), g.Square(g.Variable(kState, 1))));
  Derivative by_u(g, u);
  const NodeId roots[] = {by_u(g.Multiply(u, speed)), by_u(by_u(g.Multiply(u, speed)))};
  const std::vector<double> values = g.Evaluate(roots, {}, std::vector<double>{0, 0});
  EXPECT_EQ(values[roots[0]], 0);
  EXPECT_EQ(values[roots[1]], 0);
}

void ExpectKernelMatchesGraph(int lanes, int outputs, unsigned seed,
                              std::size_t usual_batches = 1) {
  constexpr int kBatches = 3;
  RandomExpressions random(seed);
  Program program{.lanes = lanes, .states = kStates, .usual_batches = usual_batches};
  for (int i = 0; i < outputs; ++i) {
    program.each.push_back(random.Make(i % 7).node);
    program.groups.push_back(i % 4 - 1);
    program.averaged.push_back(random.Make(i % 5).node);
  }
  const MachineCode code(random.graph, {&program, 1});

  const int count = kBatches * lanes;
  std::vector<double> points(count * kStates);
  for (double& x : points) x = random.Uniform();
  std::vector<double> weights(count);
  for (int k = 0; k < count; ++k) weights[k] = 2.0 * (k + 1) / count / (count + 1);
  const std::uint8_t wanted[] = {1, 0, 1};
  std::vector<double> each(count * outputs);
  std::vector<double> averaged(outputs);
  code.kernel(0)(kUniforms.data(), points.data(), each.data(), wanted, weights.data(), kBatches,
                 averaged.data());

  std::vector<double> sums(outputs);
  for (int k = 0; k < count; ++k) {
    const auto at = [&](int rows, int row) { return (k / lanes * rows + row) * lanes + k % lanes; };
    const std::vector<double> x = {points[at(kStates, 0)], points[at(kStates, 1)],
                                   points[at(kStates, 2)]};
    const std::vector<double> plain = random.graph.Evaluate(program.each, kUniforms, x);
    const std::vector<double> to_average = random.graph.Evaluate(program.averaged, kUniforms, x);
    for (int i = 0; i < outputs; ++i) {
      sums[i] += weights[k] * to_average[program.averaged[i]];
      if (program.groups[i] == 1) continue;
      const double expected = plain[program.each[i]];
      ASSERT_NEAR(each[at(outputs, i)], expected, 1e-12 * (1 + std::abs(expected))) << i;
    }
  }
  for (int i = 0; i < outputs; ++i)
    ASSERT_NEAR(averaged[i], sums[i], 1e-12 * (1 + std::abs(sums[i])));
}

class KernelWidth : public testing::TestWithParam<int> {
 protected:
  void SetUp() override {
    if (GetParam() > HostLanes()) GTEST_SKIP() << "this processor has fewer lanes";
  }
};

TEST_P(KernelWidth, MatchesPlainEvaluationOfRandomExpressions) {
  ExpectKernelMatchesGraph(GetParam(), 100, 3);
  ExpectKernelMatchesGraph(GetParam(), 100, 5, 1000);
}

TEST_P(KernelWidth, FindsEachPointsInterval) {
  const int lanes = GetParam();
  Graph g;
  Program program{.lanes = lanes, .states = 1};
  for (int n = 1; n <= 9; ++n) {
    std::vector<double> knots(n);
    std::iota(knots.begin(), knots.end(), 1);
    std::vector<double> entries(n + 1);
    std::iota(entries.begin(), entries.end(), 100);
    const NodeId interval = g.Apply(Op::kInterval, g.Variable(kState, 0), g.Array(knots));
    program.each.push_back(g.Apply(Op::kEntry, interval, g.Array(entries)));
  }
  const MachineCode code(g, {&program, 1});
  const std::vector<double> x = {-INFINITY, 0.5, 1, 1.5, 2,   3, 3.9,      4,
                                 5,         6.5, 7, 8,   8.5, 9, INFINITY, NAN};
  std::vector<double> each(x.size() * 9);
  code.kernel(0)(nullptr, x.data(), each.data(), nullptr, nullptr, x.size() / lanes, nullptr);
  for (int k = 0; k < std::ssize(x); ++k) {
    for (int i = 0; i < 9; ++i) {
      const double expected = 100 + (x[k] > 0 ? std::min(std::floor(x[k]), i + 1.0) : 0);
      EXPECT_EQ(each[(k / lanes * 9 + i) * lanes + k % lanes], expected);
      EXPECT_EQ(g.Evaluate(program.each, {}, {&x[k], 1})[program.each[i]], expected);
    }
  }
}

TEST_P(KernelWidth, SumsASeriesToWithinRoundingAndNoFurtherThanItReaches) {
  const int lanes = GetParam();
  for (const Primitive& primitive : Primitives()) {
    if (primitive.series.empty()) continue;
    Graph g;
    const Program program{
        .lanes = lanes, .states = 1, .each = {g.Apply(primitive.op, g.Variable(kState, 0))}};
    const MachineCode code(g, {&program, 1});
    std::vector<double> x = {0,   1e-300, 1e-9,  0.01, 0.1, 0.5, 0.9, 0.999,
                             0.2, 1,      1.001, 0.3,  3,   30,  1e4, NAN};
    for (double& share : x) share *= primitive.reach;
    std::vector<double> each(x.size());
    code.kernel(0)(nullptr, x.data(), each.data(), nullptr, nullptr, x.size() / lanes, nullptr);
    for (std::size_t k = 0; k + 1 < x.size(); ++k)
      EXPECT_NEAR(each[k], primitive.value(x[k], 0), 4e-16) << primitive.name << ' ' << x[k];
    EXPECT_TRUE(std::isnan(each.back()));
  }
}

INSTANTIATE_TEST_SUITE_P(Lanes, KernelWidth, testing::Values(1, 2, 4, 8));

TEST(MachineCode, IsRightWhenTooLargeToOptimise) { ExpectKernelMatchesGraph(HostLanes(), 1500, 4); }

}  // namespace
}  // namespace driftline
