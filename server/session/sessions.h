#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/status/statusor.h>

#include <array>
#include <atomic>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "core/history/track_memory.h"
#include "core/threading/mutex.h"
#include "driftline/v1/service.pb.h"
#include "server/runtime/pool.h"
#include "server/session/environment.h"
#include "server/session/session.h"

namespace driftline::server {

// All the sessions in a server's memory, and the locks that keep each one's calls in order.
// Thread-safe. A call may wait for the store or for a busy session.
class Sessions {
  struct Slot;

 public:
  // The sole use of one session, which need not exist.
  class Lock {
   public:
    Lock(Lock&&) noexcept = default;
    ~Lock();

    Session* operator->() const;

   private:
    friend class Sessions;
    Lock(Sessions& owner, std::shared_ptr<Slot> slot) : owner_(&owner), slot_(std::move(slot)) {}

    Sessions* owner_;
    std::shared_ptr<Slot> slot_;
  };

  // The sessions that one client's last request named, by position. A fleet tends to report in the
  // same order each time. Knowing which is next saves the look-up, and lets its memory be fetched
  // early.
  struct Lookup {
    std::shared_ptr<Slot> slot;
    TrackMemory memory;
  };
  using LookupCache = std::vector<Lookup>;

  Sessions(Environment& environment, Pool& pool) : environment_(environment), pool_(pool) {}

  Environment& environment() { return environment_; }
  Pool& pool() { return pool_; }

  // `now` counts as the session's last use.
  absl::StatusOr<Lock> Acquire(const std::string& tenant, const std::string& id, double now,
                               const Cancelled& cancelled);

  // Empty if the session is busy or not in memory. A cache must always go with the same tenant.
  std::optional<Lock> TryAcquire(LookupCache& cache, std::size_t position,
                                 const std::string& tenant, const std::string& id, double now);

  // Acquires a session that exists, with every row that has been acknowledged and no other.
  absl::StatusOr<Lock> Read(const std::string& tenant, const std::string& id,
                            const Cancelled& cancelled);

  absl::Status Create(const std::string& tenant, const v1::CreateSessionRequest& request,
                      const Model& model, const Cancelled& cancelled,
                      v1::CreateSessionResponse& response);

  absl::Status List(const std::string& tenant, const v1::ListSessionsRequest& request,
                    const Cancelled& cancelled, v1::ListSessionsResponse& response);

  absl::Status Watch(const std::string& tenant, const std::string& id,
                     const std::shared_ptr<Watcher>& watcher);

  bool full() const {
    return environment_.metrics.memory_bytes > environment_.limits.max_memory_bytes;
  }

  // If memory is full, evicts the sessions that were used longest ago. Fails if it stays full.
  absl::Status MakeRoom();

  // Evicts the sessions that have been unused for `idle_seconds`, and tidies the rest.
  void Tidy(double now, double idle_seconds);

  // Has the store delete what has expired, and forgets those sessions.
  absl::Status Sweep();

  // Looks for other replicas' rows in the sessions that are being watched.
  void PollWatched();

 private:
  using Name = std::pair<std::string_view, std::string_view>;  // tenant and id, owned by the slot

  struct Slot {
    Slot(Environment& environment, store::SessionKey key) : session(environment, std::move(key)) {}

    Name name() const { return {session.key().tenant, session.key().id}; }

    std::timed_mutex mutex;  // guards `retired` and `session`; a Lock moves, so Clang cannot check
    bool retired = false;    // no longer in its shard: look again
    std::atomic<bool> polling = false;
    std::atomic<int> waiting = 0;
    std::atomic<double> used_at = 0;
    Session session;
  };

  struct Shard {
    Mutex mutex;
    absl::flat_hash_map<Name, std::shared_ptr<Slot>> slots ABSL_GUARDED_BY(mutex);
  };

  Shard& ShardOf(const Name& name);
  std::shared_ptr<Slot> Find(const Name& name, bool add);
  static std::vector<std::shared_ptr<Slot>> SlotsOf(Shard& shard);
  std::optional<Lock> TryAcquire(std::shared_ptr<Slot> slot);
  void Retire(const std::shared_ptr<Slot>& slot);
  void RefreshSoon(std::shared_ptr<Slot> slot);
  absl::StatusOr<std::vector<store::SessionEntry>> ListMemory(
      const std::string& tenant, const v1::ListSessionsRequest& request, std::size_t limit,
      const Cancelled& cancelled);

  Environment& environment_;
  Pool& pool_;
  std::array<Shard, 64> shards_;

  Mutex index_mutex_;
  std::set<Name> names_
      ABSL_GUARDED_BY(index_mutex_);  // in order, for listing; kept only without a store
  std::set<std::shared_ptr<Slot>> watched_ ABSL_GUARDED_BY(index_mutex_);

  Mutex eviction_mutex_;  // so that one thread makes room for all
};

inline Session* Sessions::Lock::operator->() const { return &slot_->session; }

}  // namespace driftline::server
