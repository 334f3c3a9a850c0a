// Where the memory lies that a track's next row will use.
//
// A fleet's tracks do not fit in the processor's caches, and each is a chain of several
// allocations. Fetching them while the track before computes hides most of that wait.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "core/algebra/buffer.h"
#include "driftline/track.h"

namespace driftline {

inline void Prefetch(const void* start, std::size_t bytes) {
  const auto first = reinterpret_cast<std::uintptr_t>(start);
  for (std::uintptr_t at = first & -kCacheLine; at < first + bytes; at += kCacheLine)
    __builtin_prefetch(reinterpret_cast<const void*>(at));  // NOLINT(performance-no-int-to-ptr)
}

class TrackMemory {
 public:
  TrackMemory() = default;
  explicit TrackMemory(const Track& track);

  // Only a hint: it is safe while the track is in use, and after it has changed or gone.
  void Prefetch() const {
    for (std::size_t i = 0; i < kParts; ++i) driftline::Prefetch(starts_[i], bytes_[i]);
  }

 private:
  static constexpr std::size_t kParts = 6;

  std::array<const void*, kParts> starts_{};
  std::array<std::uint16_t, kParts> bytes_{};
};

}  // namespace driftline
