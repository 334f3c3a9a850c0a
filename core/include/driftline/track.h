// One tracked system: a filter, and the history that smoothing needs.
#pragma once

#include <absl/status/statusor.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <limits>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "driftline/archive.h"
#include "driftline/estimates.h"
#include "driftline/model.h"

namespace driftline {

struct TrackOptions {
  // Names the field, its value and the rule that it breaks.
  absl::Status Validate() const;

  // How late a row may be and still be put in its place. Lateness is measured from the earliest of
  // the last three times to arrive, so a wild timestamp does not make the rows after it stale. Once
  // all three are far before it, its row is withdrawn and reported.
  double replay_seconds = 10;
  std::size_t max_replay_rows = 100'000;  // that a late row may go behind; at least 256 apply
  double retention_seconds = std::numeric_limits<double>::infinity();
  double max_gap_seconds = std::numeric_limits<double>::infinity();
};

// All that decides what filtering gives, besides the model's equations and the rows.
struct Numerics {
  bool operator==(const Numerics&) const = default;

  std::uint32_t revision = 0;  // of Driftline's algorithms; a later release never has a lower one
  std::string method;          // in words, with the defaults and limits filled in
};

Numerics NumericsOf(const Model& model);

// A track's history at one moment. Immutable, cheap to copy and safe to use on other threads while
// the track carries on.
class Snapshot {
 public:
  struct Impl;

  explicit Snapshot(std::shared_ptr<const Impl> impl) : impl_(std::move(impl)) {}

  const Model& model() const;
  Summary summary() const;
  const Impl& impl() const { return *impl_; }

 private:
  std::shared_ptr<const Impl> impl_;
};

class Track;

// Collects a track's filtered or fixed-lag estimates as rows arrive, at a cost per row that does
// not grow with the lag. It may join a track at any time, and starts with the estimates that fall
// due from then on. A follower without a lag holds no state worth keeping between batches, and one
// can serve many tracks in turn.
class Follower {
 public:
  struct Impl;

  explicit Follower(Lag lag = {}, bool covariance = false);
  Follower(Follower&&) noexcept;
  Follower& operator=(Follower&&) noexcept;
  ~Follower();

  // What the last Track::Append made due or changed.
  const Estimates& estimates() const;

  // Not OK if estimates are missing from the last Append, because the archive failed.
  const absl::Status& status() const;

  // Adds to `estimates()` those that are not yet due, conditioned on all rows so far. Call it
  // after an Append, which may be an empty one.
  void Flush();

  std::size_t memory_bytes() const;

 private:
  friend class Track;
  std::unique_ptr<Impl> impl_;
};

// Not thread-safe. Its state depends only on the calls made so far, so replaying them on a
// restored track gives the same state, and not on how rows were divided into batches.
class Track {
 public:
  struct Impl;

  // `options` must be valid. Without an archive, the whole history stays in memory.
  explicit Track(const Model& model, const TrackOptions& options = {},
                 std::shared_ptr<const Archive> archive = nullptr);
  Track(Track&&) noexcept;
  Track& operator=(Track&&) noexcept;
  ~Track();

  // Brings a track back from its last saved head and its live blocks. DATA_LOSS if they are
  // damaged. If they come from other numerics, this calls Rebuild, and the next Save gives every
  // block anew.
  static absl::StatusOr<Track> Restore(const Model& model, const TrackOptions& options,
                                       std::shared_ptr<const Archive> archive,
                                       const SavedTrack& saved);

  // Filters all of a saved track's rows again with this model's numerics, into new blocks. Rows
  // that the filter now refuses are kept, and `warnings` tells of them.
  //
  // Without `keep`, the new blocks stay in memory until they are saved. With it, memory is bounded:
  // `keep` gets them a few at a time and must add them to `archive`, which is then not the old one.
  // The next Save gives the rest.
  using Keeper = std::function<absl::Status(std::span<const SavedBlock>)>;
  static absl::StatusOr<Track> Rebuild(const Model& model, const TrackOptions& options,
                                       const Archive* old_archive, const SavedTrack& saved,
                                       std::shared_ptr<const Archive> archive,
                                       const Keeper& keep = {});

  // Applies whole rows of Model::row_width() doubles each. A row that cannot be applied is reported
  // and leaves the track as it was; the others go ahead.
  std::vector<Problem> Append(std::span<const double> rows,
                              std::span<Follower* const> followers = {});

  // Applies a batch that other numerics have taken before, as from a journal. If that would leave
  // rows() below `rows_after`, it keeps the rows that Append would refuse or withdraw, as Rebuild
  // does.
  void AppendAgain(std::span<const double> rows, std::uint64_t rows_after);

  // Says that the clock of the rows to come has jumped back, or may have. Unless the next row is
  // later than the newest, it is put one usual gap after it, and the rows after it move by as much.
  // No later row can go among the earlier ones. The filter carries on, unless it is restarted too.
  void NewClock();

  // What is added to each row's time since the last NewClock. All other times, in estimates,
  // problems, options and the model, include it.
  double clock_offset() const;

  // Starts the filter afresh from the model's prior, changed by overrides such as
  // "prior.mean.x=3". Inputs keep their values. The history stays, and is smoothed on its own.
  absl::Status Restart(std::span<const std::string> overrides = {});

  const Model& model() const;
  Summary summary() const;
  std::uint64_t rows() const;
  std::uint64_t doubtful_rows() const;  // as in the summary
  std::optional<double> last_time() const;

  // How many of the rows that are still held a lag spans, back from the newest.
  absl::StatusOr<std::uint64_t> RowsWithin(Lag lag) const;

  // No row before this time can be added or withdrawn any more.
  double horizon() const;

  // The estimates with this lag that come before the result are due, and stay as they are, whatever
  // the rows from `time` on. Minus infinity if none of those that are held is.
  absl::StatusOr<double> FirstAffected(Lag lag, double time) const;

  // Reasons to doubt the history, for people to read.
  std::vector<std::string> warnings() const;

  // The filter's estimate at the newest row, with its covariance. Empty before the first row.
  Estimates Latest() const;

  Snapshot snapshot() const;

  // The number of blocks that have filled or changed since the last Save.
  std::size_t unsaved_blocks() const;

  // The head, and those blocks. Keep them atomically, replacing blocks of the same index and
  // dropping any outside [first_block, end_block).
  SavedTrack Save();

  // Tells the track that the archive now serves a saved state with this `first_live_block`, so
  // that the blocks before it can leave memory.
  void Release(std::int64_t first_live_block);

  // These do nothing.
  struct Footprint {
    void Prefetch() const {}
  };
  [[deprecated("it does nothing")]] Footprint footprint() const { return {}; }

  // Excludes the model, which is shared.
  std::size_t memory_bytes() const;

  const Impl& impl() const { return *impl_; }

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace driftline
