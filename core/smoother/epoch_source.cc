#include "core/smoother/epoch_source.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/history/estimate_writer.h"

namespace driftline {

absl::Status SmoothingContext::Poll() const {
  return cancelled != nullptr && *cancelled && (*cancelled)()
             ? absl::CancelledError("smoothing was cancelled")
             : absl::OkStatus();
}

void SmoothingContext::NoteRow(ConstRowView row, const OpenRows& open) {
  if (!options.innovations) return;
  for (const Reading& reading : filter.readings()) {
    if (row.time() < from || row.time() > to) break;
    innovations.push_back({.time = row.time(),
                           .channel = static_cast<std::uint32_t>(reading.channel),
                           .rejected = reading.rejected,
                           .value = row.readings()[reading.channel],
                           .innovation = reading.innovation,
                           .std = std::sqrt(reading.variance),
                           .weight = reading.rejected ? 0.0 : 1.0});
  }
  if (!filter.kernels().weighs) return;
  std::size_t end = innovations.size();
  if (open.nodes.empty()) return NoteWeights(row, filter.rows().sites(), end);
  for (auto node = open.changed().rbegin(); node != open.changed().rend(); ++node) {
    NoteWeights(node->row, node->sites, end);
    if (options.lag == Lag{}) break;  // the filter's estimates are not revised
  }
}

void SmoothingContext::NoteWeights(ConstRowView row, std::span<const Site> sites,
                                   std::size_t& end) {
  if (row.time() < from || row.time() > to) return;
  for (std::size_t c = sites.size(); c-- > 0;) {
    if (!(sites[c].judged.variance >= 0)) continue;
    while (end > 0 && (innovations[end - 1].rejected || innovations[end - 1].channel != c)) --end;
    if (end > 0) innovations[--end].weight = sites[c].weight;
  }
}

// The gain of an interval is the product of its substeps' gains. Norms are rounded to 32 bits, so
// that those which cannot raise the largest need not be found, and their order does not matter.
void SmoothingContext::NoteGains(const Sequence<EpochView>& epochs) {
  Owned<StepView> composed(filter.algebra().d());
  ConstStepView interval;
  double& largest = summary.max_squared_gain;
  const auto unit = [](double norm) { return std::ldexp(0x1p-32, std::ilogb(norm + 1e-290)); };
  double bound = largest + 0.499 * unit(largest);
  for (std::size_t k = 0; k < epochs.size(); ++k) {
    if (interval) filter.algebra().Compose(interval, epochs[k].step(), composed);
    interval = interval ? ConstStepView(composed) : epochs[k].step();
    if (!epochs[k].has_rows()) continue;
    const ConstMatrixView gain = std::exchange(interval, {}).gain();
    if (epochs[k].time() < from || epochs[k].time() > to) continue;
    if (filter.algebra().NormIsBelow(gain, bound)) continue;
    const double norm = filter.spectrum().SquaredNorm(gain);
    largest = std::max(largest, norm - std::remainder(norm, unit(norm)));
    bound = largest + 0.499 * unit(largest);
  }
}

absl::Status SmoothingContext::Add(const SmoothedEpoch& item, Estimates& out) const {
  return AddEstimate(history.model.impl(), filter, item.epoch, item.deviation, options.covariance,
                     out);
}

absl::StatusOr<BlockPtr> SmoothingContext::Next(BlockCursor& cursor) const {
  if (absl::Status status = Poll(); !status.ok()) return status;
  return cursor.Next();
}

absl::Status TooMuchMemory(const SmoothOptions& options, std::string_view work,
                           std::string_view advice) {
  return absl::ResourceExhaustedError(fmt::format("{} needs more than the limit of {} bytes; {}",
                                                  work, options.max_working_bytes, advice));
}

}  // namespace driftline
