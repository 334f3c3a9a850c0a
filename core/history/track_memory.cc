#include "core/history/track_memory.h"

#include <algorithm>

#include "core/history/track_impl.h"

namespace driftline {

TrackMemory::TrackMemory(const Track& track) {
  constexpr std::size_t kMostBytes = 2'048;  // from there the processor carries on by itself
  std::size_t part = 0;
  const auto add = [&](const auto* start, std::size_t count) {
    starts_[part] = start;
    bytes_[part++] = static_cast<std::uint16_t>(std::min(count * sizeof *start, kMostBytes));
  };
  const Tail& tail = track.impl().history.tail;
  add(&track.impl(), 1);
  add(tail.state.epoch->data(), tail.state.epoch.memory_bytes() / sizeof(double));
  add(tail.state.channels.data(), tail.state.channels.size());
  for (const ConstStepView step : {*tail.composed_before, *tail.open.composed})
    add(step.data(), step.numbers().size());
  // This is taken before one row, and used before the next.
  add(tail.open.rows.data() + tail.open.rows.size(), 2 * track.model().impl().row_width);
}

}  // namespace driftline
