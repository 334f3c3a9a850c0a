// Finding and locking sessions. session_calls.cc and upkeep.cc have the rest.
#include "server/session/sessions.h"

#include <absl/strings/str_cat.h>

#include <chrono>

namespace driftline::server {
namespace {

constexpr std::chrono::milliseconds kLockWait(50);

// Each call that waits for a session holds a thread, and one session must not take them all.
constexpr int kMostWaiting = 32;

}  // namespace

Sessions::Lock::~Lock() {
  if (slot_ == nullptr) return;
  if (!slot_->session.loaded() && !slot_->session.watched()) owner_->Retire(slot_);
  slot_->mutex.unlock();
}

Sessions::Shard& Sessions::ShardOf(const Name& name) {
  return shards_[(absl::HashOf(name) >> 48) % shards_.size()];  // the table uses the low bits
}

std::shared_ptr<Sessions::Slot> Sessions::Find(const Name& name, bool add) {
  Shard& shard = ShardOf(name);
  const MutexLock lock(shard.mutex);
  if (const auto found = shard.slots.find(name); found != shard.slots.end()) return found->second;
  if (!add) return nullptr;
  auto slot = std::make_shared<Slot>(
      environment_, store::SessionKey{std::string(name.first), std::string(name.second)});
  shard.slots.emplace(slot->name(), slot);
  if (environment_.store == nullptr) {
    const MutexLock index_lock(index_mutex_);
    names_.insert(slot->name());
  }
  return slot;
}

void Sessions::Retire(const std::shared_ptr<Slot>& slot) {
  slot->retired = true;
  Shard& shard = ShardOf(slot->name());
  const MutexLock lock(shard.mutex);
  shard.slots.erase(slot->name());
  const MutexLock index_lock(index_mutex_);
  names_.erase(slot->name());
  watched_.erase(slot);
}

std::vector<std::shared_ptr<Sessions::Slot>> Sessions::SlotsOf(Shard& shard) {
  const MutexLock lock(shard.mutex);
  std::vector<std::shared_ptr<Slot>> slots;
  slots.reserve(shard.slots.size());
  for (const auto& [name, slot] : shard.slots) slots.push_back(slot);
  return slots;
}

std::optional<Sessions::Lock> Sessions::TryAcquire(std::shared_ptr<Slot> slot) {
  if (slot == nullptr || !slot->mutex.try_lock()) return std::nullopt;
  if (!slot->retired) return Lock(*this, std::move(slot));
  slot->mutex.unlock();
  return std::nullopt;
}

std::optional<Sessions::Lock> Sessions::TryAcquire(LookupCache& cache, std::size_t position,
                                                   const std::string& tenant, const std::string& id,
                                                   double now) {
  constexpr std::size_t kMostEntries = 1 << 17;  // past it, positions share entries
  position %= kMostEntries;
  if (position >= cache.size()) cache.resize(position + 1);
  if (const std::size_t ahead = position + 2; ahead < cache.size() && cache[ahead].slot) {
    Prefetch(cache[ahead].slot.get(), sizeof(Slot));
    cache[ahead].memory.Prefetch();
  }
  auto& [slot, memory] = cache[position];
  if (slot == nullptr || slot->session.key().id != id) slot = Find({tenant, id}, false);
  auto lock = TryAcquire(slot);
  if (lock) {
    slot->used_at.store(now, std::memory_order_relaxed);
    if (slot->session.loaded()) memory = TrackMemory(slot->session.track());
  } else {
    slot = nullptr;  // it may have been retired
  }
  return lock;
}

absl::StatusOr<Sessions::Lock> Sessions::Acquire(const std::string& tenant, const std::string& id,
                                                 double now, const Cancelled& cancelled) {
  if (auto status = CheckSessionId(id); !status.ok()) return status;
  for (bool waited = false;; waited = true) {
    if (!environment_.store_answers) return absl::UnavailableError("the store is not answering");
    std::shared_ptr<Slot> slot = Find({tenant, id}, true);
    const bool crowded = ++slot->waiting > kMostWaiting && waited;
    const bool locked = !crowded && slot->mutex.try_lock_for(kLockWait);
    --slot->waiting;
    if (locked && !slot->retired) {
      slot->used_at = now;
      return Lock(*this, std::move(slot));
    }
    if (locked) slot->mutex.unlock();
    if (crowded) {
      return absl::ResourceExhaustedError(
          absl::StrCat("the session \"", id, "\" is busy, and ", kMostWaiting, " calls await it"));
    }
    if (cancelled && cancelled()) return absl::CancelledError("the call was cancelled");
  }
}

}  // namespace driftline::server
