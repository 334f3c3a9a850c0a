#include "core/codegen/operations.h"

#include <llvm/IR/MDBuilder.h>
#include <llvm/IR/Module.h>

#include <bit>
#include <cmath>
#include <string>
#include <vector>

#include "core/codegen/host.h"
#include "core/graph/primitive.h"

namespace driftline {
namespace {

using Builder = llvm::IRBuilder<>;

int Lanes(llvm::Value* value) {
  const auto* type = llvm::dyn_cast<llvm::FixedVectorType>(value->getType());
  return type == nullptr ? 1 : static_cast<int>(type->getNumElements());
}

llvm::Value* Call(Builder& builder, Op op, llvm::Value* a, llvm::Value* b) {
  const int lanes = Lanes(a);
  llvm::Type* type = a->getType();
  if (lanes > 1 && PrimitiveOf(op).sleef.empty()) {
    llvm::Value* result = llvm::PoisonValue::get(type);
    for (int k = 0; k < lanes; ++k) {
      llvm::Value* lane_a = builder.CreateExtractElement(a, k);
      llvm::Value* lane_b = builder.CreateExtractElement(b, k);
      result = builder.CreateInsertElement(result, Call(builder, op, lane_a, lane_b), k);
    }
    return result;
  }
  // The code lives and dies in this process, so it can hold plain addresses.
  const auto address = reinterpret_cast<std::uintptr_t>(FunctionAddress(op, lanes));
  std::vector<llvm::Value*> arguments = {a};
  if (lanes == 1 || Arity(op) == 2) arguments.push_back(b);
  llvm::CallInst* call = builder.CreateCall(
      llvm::FunctionType::get(type, std::vector<llvm::Type*>(arguments.size(), type), false),
      builder.CreateIntToPtr(builder.getInt64(address), builder.getPtrTy()), arguments);
  call->setDoesNotThrow();
  return call;
}

// A call would spill every register, so it is made only if the series does not reach some lane.
llvm::Value* SeriesOrCall(Builder& builder, Op op, llvm::Value* a) {
  const Primitive& primitive = PrimitiveOf(op);
  const auto constant = [&](double value) { return llvm::ConstantFP::get(a->getType(), value); };
  llvm::Value* square = builder.CreateFMul(a, a);
  llvm::Value* sums[2] = {};  // of the even and the odd terms, side by side
  for (std::size_t k = primitive.series.size(); k-- > 0;) {
    llvm::Value*& sum = sums[k % 2];
    llvm::Value* coefficient = constant(primitive.series[k]);
    sum = sum == nullptr ? coefficient
                         : builder.CreateFAdd(coefficient, builder.CreateFMul(sum, square));
  }
  llvm::Value* series = builder.CreateFAdd(sums[0], builder.CreateFMul(sums[1], a));
  llvm::Value* beyond = builder.CreateFCmpOGE(a, constant(primitive.reach));
  llvm::BasicBlock* before = builder.GetInsertBlock();
  auto* call = llvm::BasicBlock::Create(builder.getContext(), "", before->getParent());
  auto* after = llvm::BasicBlock::Create(builder.getContext(), "", before->getParent());
  builder.CreateCondBr(Lanes(a) == 1 ? beyond : builder.CreateOrReduce(beyond), call, after,
                       llvm::MDBuilder(builder.getContext()).createUnlikelyBranchWeights());
  builder.SetInsertPoint(call);
  llvm::Value* called = builder.CreateSelect(beyond, Call(builder, op, a, a), series);
  builder.CreateBr(after);
  builder.SetInsertPoint(after);
  llvm::PHINode* result = builder.CreatePHI(a->getType(), 2);
  result->addIncoming(series, before);
  result->addIncoming(called, call);
  return result;
}

// Loads from one of the graph's arrays. It is padded with NaN, for the search below.
llvm::Value* Gather(Builder& builder, const Graph& graph, NodeId array, llvm::Value* position) {
  llvm::Module& module = *builder.GetInsertBlock()->getModule();
  const std::string name = "array" + std::to_string(array);
  llvm::GlobalVariable* numbers = module.getNamedGlobal(name);
  if (numbers == nullptr) {
    std::vector<double> padded = graph.array(array);
    padded.resize(2 * std::bit_floor(padded.size()), NAN);
    llvm::Constant* data = llvm::ConstantDataArray::get(module.getContext(), padded);
    numbers = llvm::cast<llvm::GlobalVariable>(module.getOrInsertGlobal(name, data->getType()));
    numbers->setInitializer(data);
    numbers->setConstant(true);
    numbers->setLinkage(llvm::GlobalValue::PrivateLinkage);
  }
  llvm::Value* address = builder.CreateGEP(builder.getDoubleTy(), numbers, position);
  llvm::Type* type = position->getType()->getWithNewType(builder.getDoubleTy());
  if (Lanes(position) == 1) return builder.CreateLoad(type, address);
  return builder.CreateMaskedGather(type, address, llvm::Align(8));
}

// A binary search without branches, in every lane at once.
llvm::Value* CountUpTo(Builder& builder, const Graph& graph, NodeId array, llvm::Value* x) {
  llvm::Type* integer = x->getType()->getWithNewType(builder.getInt32Ty());
  llvm::Value* count = llvm::ConstantInt::get(integer, 0);
  for (std::size_t step = std::bit_floor(graph.array(array).size()); step > 0; step /= 2) {
    llvm::Value* last = builder.CreateAdd(count, llvm::ConstantInt::get(integer, step - 1));
    llvm::Value* below = builder.CreateFCmpOLE(Gather(builder, graph, array, last), x);
    llvm::Value* further = builder.CreateAdd(count, llvm::ConstantInt::get(integer, step));
    count = builder.CreateSelect(below, further, count);
  }
  return builder.CreateSIToFP(count, x->getType());
}

}  // namespace

llvm::Value* EmitOperation(Builder& builder, const Graph& graph, NodeId id, llvm::Value* a,
                           llvm::Value* b) {
  llvm::Type* type = a->getType();
  llvm::Value* zero = llvm::ConstantFP::get(type, 0.0);
  llvm::Value* one = llvm::ConstantFP::get(type, 1.0);
  const auto unless_zero = [&](llvm::Value* value) {
    return builder.CreateSelect(builder.CreateFCmpOEQ(a, zero), zero, value);
  };
  const auto where_positive = [&](llvm::Value* then, llvm::Value* otherwise) {
    llvm::Value* chosen = builder.CreateSelect(builder.CreateFCmpOGT(a, zero), then, otherwise);
    return builder.CreateSelect(builder.CreateFCmpUNO(a, a), a, chosen);
  };
  const Node& node = graph[id];
  switch (node.op) {
    case Op::kAdd:
      return builder.CreateFAdd(a, b);
    case Op::kMultiply:
      return builder.CreateFMul(a, b);
    case Op::kReciprocal:
      return builder.CreateFDiv(one, a);
    case Op::kReciprocalOrZero:
      return unless_zero(builder.CreateFDiv(one, a));
    case Op::kSqrt:
      return builder.CreateUnaryIntrinsic(llvm::Intrinsic::sqrt, a);
    case Op::kAbs:
      return builder.CreateUnaryIntrinsic(llvm::Intrinsic::fabs, a);
    case Op::kSign:
      return unless_zero(where_positive(one, llvm::ConstantFP::get(type, -1.0)));
    case Op::kIfPositive:
      return where_positive(b, zero);
    case Op::kUnlessPositive:
      return where_positive(zero, b);
    case Op::kInterval:
      return CountUpTo(builder, graph, node.b, a);
    case Op::kEntry:
      return Gather(builder, graph, node.b,
                    builder.CreateFPToSI(a, type->getWithNewType(builder.getInt32Ty())));
    default:
      return PrimitiveOf(node.op).series.empty() ? Call(builder, node.op, a, b)
                                                 : SeriesOrCall(builder, node.op, a);
  }
}

}  // namespace driftline
