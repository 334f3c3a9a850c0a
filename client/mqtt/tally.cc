#include "client/mqtt/tally.h"

#include <fmt/core.h>

#include "client/cli/console.h"
#include "client/table/records.h"

namespace driftline::mqtt {
namespace {

constexpr std::uint64_t kWarningsPerPeriod = 20;
constexpr std::chrono::seconds kPeriod(60);
constexpr std::size_t kMaxNews = 200;

}  // namespace

void Tally::Refuse(const std::string& topic, const std::string& cause) {
  Warn(fmt::format("bad message {} on {}: {}", ++bad_, table::Quoted(topic), cause));
}

void Tally::Withdraw(const std::string& device, const std::string& cause) {
  if (applied > 0) --applied;  // or else an earlier run counted it
  Warn(fmt::format("bad message {} of the device {}: {}", ++bad_, table::Quoted(device), cause));
}

void Tally::Warn(const std::string& text) {
  Tick();
  if (verbose_ || ++warnings_ <= kWarningsPerPeriod) {
    cli::console::Warn(text);
  } else {
    last_warning_ = text;
  }
}

bool Tally::IsNews(const std::string& text) {
  return said_.size() < kMaxNews && said_.insert(text).second;
}

void Tally::Tick() {
  const auto now = std::chrono::steady_clock::now();
  if (now < period_end_) return;
  if (warnings_ > kWarningsPerPeriod) {
    cli::console::Warn(fmt::format("held back {}, which -v shows; the last was: {}",
                                   cli::console::Plural(warnings_ - kWarningsPerPeriod, "warning"),
                                   last_warning_));
  }
  warnings_ = 0;
  period_end_ = now + kPeriod;
}

std::string Tally::Summary() const {
  return fmt::format("messages: {} applied, {} bad, {} repeated, {} retained, {} ignored",
                     applied.load(), bad_.load(), repeated.load(), retained.load(), ignored.load());
}

}  // namespace driftline::mqtt
