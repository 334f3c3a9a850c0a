// Counts what became of the messages, and reports trouble without flooding the log.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <set>
#include <string>

namespace driftline::mqtt {

// Only Summary and the counts are thread-safe.
class Tally {
 public:
  explicit Tally(bool verbose) : verbose_(verbose) {}

  // Counts a message that could not be used.
  void Refuse(const std::string& topic, const std::string& cause);
  // The same for a message that an earlier batch applied, whose topic is no longer known.
  void Withdraw(const std::string& device, const std::string& cause);

  // After the first few, one is printed every so often.
  void Warn(const std::string& text);

  // Whether this text is new, for what needs saying only once.
  bool IsNews(const std::string& text);

  // Prints how many warnings were held back, when that is due.
  void Tick();

  std::string Summary() const;

  std::atomic<std::uint64_t> applied = 0;
  std::atomic<std::uint64_t> repeated = 0;
  std::atomic<std::uint64_t> retained = 0;
  std::atomic<std::uint64_t> ignored = 0;  // estimates, empty messages and old subscriptions'

 private:
  const bool verbose_;
  std::atomic<std::uint64_t> bad_ = 0;
  std::set<std::string> said_;
  std::chrono::steady_clock::time_point period_end_;
  std::uint64_t warnings_ = 0;  // in this period
  std::string last_warning_;
};

}  // namespace driftline::mqtt
