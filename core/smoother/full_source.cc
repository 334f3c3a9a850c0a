// The full smoother, in order of time and in bounded memory.
//
// A block's composed step carries the smoothed Gaussian from its end to the end of the block
// before. So one sweep back over the digests gives every block its end, and then each block is
// filtered again and smoothed on its own. The sweep keeps one Gaussian per page of blocks, and
// redoes a page when it gets there.
//
// Since the blocks are then independent, stretches of them are smoothed ahead on the other cores.
// How they are cut into stretches does not depend on how many cores there are.
#include <algorithm>
#include <deque>
#include <future>
#include <thread>

#include "core/filter/backward_pass.h"
#include "core/smoother/epoch_source.h"

namespace driftline {
namespace {

struct SmoothedBlock {
  explicit SmoothedBlock(Shape shape) : end(shape.rows), epochs(shape), deviations(shape.rows) {}

  BlockPtr block;
  Owned<GaussianView> end;  // the smoothed deviation of its last epoch
  Sequence<EpochView> epochs;
  Sequence<GaussianView> deviations;
};

struct Stretch {
  std::vector<SmoothedBlock> blocks;
  std::vector<Innovation> innovations;
  double max_squared_gain = 0;  // with the stretches that were done before it started
  absl::Status status;
};

// It touches nothing in `shared` that can change.
Stretch SmoothStretch(const SmoothingContext& shared, Stretch stretch) {
  const auto filter = shared.history.model.impl().structure->Borrow();
  SmoothingContext context{shared.history, shared.options, *filter, shared.from, shared.to};
  context.summary.max_squared_gain = stretch.max_squared_gain;
  for (auto& [block, end, epochs, deviations] : stretch.blocks) {
    stretch.status = ReplayEpochs(context, *block, epochs, [](const auto&...) {});
    if (!stretch.status.ok()) break;
    context.NoteGains(epochs);
    if (!epochs.empty()) SmoothBackwards(filter->algebra(), epochs, deviations, end);
  }
  stretch.innovations = std::move(context.innovations);
  stretch.max_squared_gain = context.summary.max_squared_gain;
  return stretch;
}

class FullSource final : public EpochSource {
 public:
  FullSource(SmoothingContext& context, std::int64_t first)
      : context_(context),
        algebra_(context.filter.algebra()),
        first_(first),
        cursor_(context.history, first),
        page_ends_(algebra_.d()),
        block_ends_(algebra_.d()),
        shape_(context.history.model.impl().epoch_shape) {}

  absl::Status Next(SmoothedEpoch& out) override {
    out = {};
    while (block_ == current_.blocks.size() || epoch_ == current_.blocks[block_].epochs.size()) {
      epoch_ = 0;
      if (block_ + 1 < current_.blocks.size()) {
        ++block_;
      } else if (cursor_.done() && ahead_.empty()) {
        block_ = current_.blocks.size();
        return absl::OkStatus();
      } else if (absl::Status status = TakeNextStretch(); !status.ok()) {
        return status;
      }
    }
    out = {current_.blocks[block_].epochs[epoch_], current_.blocks[block_].deviations[epoch_]};
    ++epoch_;
    return absl::OkStatus();
  }

 private:
  static constexpr std::int64_t kPage = 128;
  static constexpr std::size_t kStretchBytes = 1 << 20;

  // From the page's end, fills in `block_ends_` and the end of the page before.
  absl::Status SweepPage(std::int64_t page) {
    if (absl::Status status = context_.Poll(); !status.ok()) return status;
    const std::int64_t first = first_ + page * kPage;
    const auto blocks =
        context_.history.Read(first, std::min(first + kPage, context_.history.end_block()), false);
    if (!blocks.ok()) return blocks.status();
    block_ends_.resize(blocks->size());
    block_ends_.back().Assign(page_ends_[page]);
    for (std::size_t b = blocks->size(); b-- > (page == 0 ? 1 : 0);) {
      algebra_.StepBack((*blocks)[b]->composed, block_ends_[b],
                        b > 0 ? block_ends_[b - 1] : page_ends_[page - 1]);
    }
    return absl::OkStatus();
  }

  absl::Status ReadNextBlock(SmoothedBlock& out) {
    std::int64_t page = blocks_done_ / kPage;
    if (blocks_done_ == 0) {
      page = (context_.history.end_block() - 1 - first_) / kPage;
      page_ends_.resize(page + 1);
      algebra_.Centre(context_.history.tail.state.epoch->filtered(), page_ends_.back());
    }
    for (; blocks_done_ % kPage == 0 && page >= blocks_done_ / kPage; --page) {
      if (absl::Status status = SweepPage(page); !status.ok()) return status;
    }
    out.end->Assign(block_ends_[blocks_done_++ % kPage]);
    absl::StatusOr<BlockPtr> block = context_.Next(cursor_);
    if (!block.ok()) return block.status();
    out.block = *std::move(block);
    past_the_range_ = out.block->first_time > context_.to;
    return absl::OkStatus();
  }

  // It takes the memory of `stretch`.
  absl::Status StartStretch(Stretch stretch, std::size_t most_blocks, bool in_parallel) {
    std::size_t count = 0;
    do {
      if (count == stretch.blocks.size()) stretch.blocks.emplace_back(shape_);
      if (absl::Status status = ReadNextBlock(stretch.blocks[count]); !status.ok()) return status;
    } while (++count < most_blocks && !cursor_.done() && !past_the_range_);
    stretch.blocks.resize(count, SmoothedBlock(shape_));
    stretch.max_squared_gain = context_.summary.max_squared_gain;
    const bool alone =
        blocks_done_ == static_cast<std::int64_t>(count) && (cursor_.done() || past_the_range_);
    // Where no thread can be had, the second policy runs the task in `get`.
    const auto policy =
        in_parallel && !alone ? std::launch::async | std::launch::deferred : std::launch::deferred;
    ahead_.push_back(std::async(policy, SmoothStretch, std::cref(context_), std::move(stretch)));
    return absl::OkStatus();
  }

  absl::Status TakeNextStretch() {
    constexpr std::size_t kMostCores = 8;  // for more, writing the estimates is too slow
    const std::size_t block_bytes =
        sizeof(double) * Block::kRows * (EpochView::Size(shape_) + GaussianView::Size(shape_.rows));
    const std::size_t most_blocks = std::max<std::size_t>(kStretchBytes / block_bytes, 1);
    const std::size_t cores =
        std::min({std::size_t{std::thread::hardware_concurrency()}, kMostCores,
                  context_.options.max_working_bytes / (4 * most_blocks * block_bytes)});
    while (ahead_.empty() ||
           (cores > 1 && ahead_.size() <= cores && !cursor_.done() && !past_the_range_)) {
      absl::Status status = StartStretch(std::exchange(current_, {}), most_blocks, cores > 1);
      if (!status.ok()) return status;
    }
    current_ = ahead_.front().get();
    ahead_.pop_front();
    block_ = 0;
    std::ranges::copy(current_.innovations, std::back_inserter(context_.innovations));
    double& largest = context_.summary.max_squared_gain;
    largest = std::max(largest, current_.max_squared_gain);
    return current_.status;
  }

  SmoothingContext& context_;
  Algebra& algebra_;
  std::int64_t first_;
  BlockCursor cursor_;
  std::int64_t blocks_done_ = 0;
  Sequence<GaussianView> page_ends_;
  Sequence<GaussianView> block_ends_;
  Shape shape_;
  bool past_the_range_ = false;
  std::deque<std::future<Stretch>> ahead_;  // whose destructors wait
  Stretch current_;
  std::size_t block_ = 0;
  std::size_t epoch_ = 0;
};

}  // namespace

std::unique_ptr<EpochSource> MakeFullSource(SmoothingContext& context, std::int64_t first) {
  return std::make_unique<FullSource>(context, first);
}

}  // namespace driftline
