#include "client/mqtt/bridge.h"

#include <absl/strings/match.h>
#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <thread>

#include "client/cli/console.h"
#include "client/cli/doubts.h"
#include "client/cli/packer.h"
#include "client/cli/printer.h"
#include "client/cli/try.h"

namespace driftline::mqtt {
namespace {

// Past this, the devices are forgotten, and found again as they speak.
constexpr std::size_t kMaxDevices = 200'000;
constexpr std::size_t kMaxMessagesAtOnce = 512;
constexpr std::chrono::seconds kPause(1);
constexpr double kYear2001 = 1e9;

// The server is away or full, or someone has deleted or written to the session.
bool MayPass(const absl::Status& status) {
  return absl::IsUnavailable(status) || absl::IsDeadlineExceeded(status) ||
         absl::IsResourceExhausted(status) || absl::IsNotFound(status) || absl::IsAborted(status) ||
         absl::IsFailedPrecondition(status);
}

// It would be refused for ever, and concerns this device alone.
bool IsDevicesFault(const absl::Status& status) {
  return absl::IsInvalidArgument(status) || absl::IsAlreadyExists(status) ||
         absl::IsDataLoss(status) || absl::IsOutOfRange(status) ||
         (absl::IsResourceExhausted(status) &&
          absl::StrContains(status.message(), "--max-sessions"));
}

bool HasRowTooLate(const client::BatchResult& result) {
  return std::ranges::count(result.problems, Problem::Kind::kTooLate, &Problem::kind) > 0;
}

void AddRow(const Row& row, client::Batch& batch) {
  for (const auto& [name, value] : row.values) {
    auto column = std::ranges::find(batch.columns, name, &client::Column::name);
    if (column == batch.columns.end()) column = batch.columns.insert(column, {name, {}});
    column->values.resize(batch.time.size(), NAN);
    column->values.push_back(value);
  }
  batch.time.push_back(row.time);
  for (client::Column& column : batch.columns) column.values.resize(batch.time.size(), NAN);
}

}  // namespace

Bridge::Bridge(const cli::Arguments& arguments, const client::Client& client,
               const cli::CheckedModel& model, const Topics& topics, Tally& tally, Sink sink)
    : arguments_(arguments),
      client_(client),
      topics_(topics),
      tally_(tally),
      sink_(std::move(sink)),
      live_(cli::ChooseLiveOutput(arguments)),
      model_(model.info),
      reader_(arguments.read),
      opener_(arguments, client, model) {}

void Bridge::StartAfresh(bool redelivering) {
  stream_.reset();
  devices_.clear();
  redelivering_ = redelivering;
  stream_ = client_.OpenStream(live_, [this](client::BatchResult& result) {
    const std::string id = result.session_id;
    results_[id] = std::move(result);
  });
  capacity_ = std::min(cli::Packer(*stream_, model_, live_).rows_per_batch(), kMaxMessagesAtOnce);
}

std::vector<Bridge::Share> Bridge::Sort(const std::vector<Message>& messages) {
  std::vector<Share> shares;
  std::unordered_map<std::string, std::size_t> places;
  for (const Message& message : messages) {
    const std::string& topic = message.topic;
    std::optional<std::string> name = topics_.Wildcards(topic, /*names_field=*/false);
    if (!name || message.payload.empty() || topics_.IsOutput(topic)) {
      ++tally_.ignored;
      continue;
    }
    if (message.retained) {
      ++tally_.retained;
      continue;
    }
    absl::StatusOr<Reading> reading = reader_.Read(topic, message.payload);
    if (!reading.ok()) {
      tally_.Refuse(topic, std::string(reading.status().message()));
      continue;
    }
    if (reading->named_by_topic) name = topics_.Wildcards(topic, /*names_field=*/true);
    if (!reading->by.empty()) name = reading->by;
    if (name->empty() && arguments_.session.empty()) {
      name = reading->named_by_topic ? topic.substr(0, topic.rfind('/')) : topic;
    }
    const auto [place, is_new] = places.try_emplace(*name, shares.size());
    if (is_new) shares.push_back({.name = *name});
    shares[place->second].items.push_back({&message, *std::move(reading)});
  }
  for (const std::string& text : std::exchange(reader_.notes, {})) {
    if (tally_.IsNews(text)) cli::console::Note(text);
  }
  for (const std::string& text : std::exchange(reader_.warnings, {})) {
    if (tally_.IsNews(text)) cli::console::Warn(text);
  }
  return shares;
}

// Refuses the leading messages with which no session can be opened, which may be all.
absl::Status Bridge::Open(Share& share) {
  auto known = devices_.find(share.name);
  while (known == devices_.end() && !share.items.empty()) {
    const Item& first = share.items.front();
    absl::StatusOr<Device> device =
        opener_.Open(share.name, first.reading, redelivering_, *stream_);
    if (device.ok()) {
      opened_any_ = true;
      known = devices_.emplace(share.name, *std::move(device)).first;
      break;
    }
    const std::string cause(device.status().message());
    // Then the mistake is probably in the command, and the broker had better keep the messages.
    if (absl::IsAlreadyExists(device.status()) && !opened_any_) {
      return absl::AlreadyExistsError(cause + "; delete it, or choose other ids with --session");
    }
    if (!IsDevicesFault(device.status())) return device.status();
    tally_.Refuse(first.message->topic, cause);
    share.items.erase(share.items.begin());
  }
  share.device = known == devices_.end() ? nullptr : &known->second;
  return absl::OkStatus();
}

// Leaves in the share one item for each row of the batch.
absl::StatusOr<client::Batch> Bridge::MakeBatch(Share& share) {
  Device& device = *share.device;
  std::vector<Row> rows;
  std::erase_if(share.items, [&](const Item& item) {
    absl::StatusOr<Row> row = device.RowOf(item.reading, item.message->arrival);
    if (!row.ok()) {
      tally_.Refuse(item.message->topic, std::string(row.status().message()));
      return true;
    }
    rows.emplace_back(*std::move(row)).packet_id = item.message->packet_id;
    return false;
  });

  client::Batch batch{.session_id = device.id};
  // A prior at time 0 does not mean one in 1970.
  const ModelInfo& model = device.kind->model;
  if (!rows.empty() && !rows.front().timed && std::isinf(device.repeats.newest()) &&
      model.prior_time && *model.prior_time < kYear2001) {
    batch.restart.emplace();
  }
  TRY(device.repeats.Mark(client_, model, rows));
  std::vector<Item> fresh;
  for (std::size_t k = 0; k < rows.size(); ++k) {
    if (rows[k].repeat) {
      ++tally_.repeated;
    } else {
      AddRow(rows[k], batch);
      fresh.push_back(std::move(share.items[k]));
    }
  }
  share.items = std::move(fresh);
  share.may_start_clock = !share.items.empty() && !std::exchange(device.written, true) &&
                          device.repeats.MayStartClock(batch.time.front());
  return batch;
}

absl::Status Bridge::Conclude(Share& share, client::BatchResult& result) {
  Device& device = *share.device;
  const DeviceKind& kind = *device.kind;
  const std::vector<Item> items = std::exchange(share.items, {});
  const auto whose = [&] { return "device " + table::Quoted(device.subject.name) + ": "; };
  std::size_t refused = 0;
  for (const Problem& problem : result.problems) {
    if (problem.kind != Problem::Kind::kOutlier && problem.row && *problem.row < items.size()) {
      ++refused;
      const bool late = problem.kind == Problem::Kind::kTooLate;
      tally_.Refuse(items[*problem.row].message->topic,
                    problem.message + (late ? " (--replay-window, or sessions new-clock)" : ""));
    } else if (problem.kind != Problem::Kind::kOutlier) {
      tally_.Withdraw(device.subject.name,
                      fmt::format("at t = {}: {}", kind.times(problem.time), problem.message));
    } else {
      tally_.Warn(fmt::format("{}at t = {}, outlier: {}", whose(), kind.times(problem.time),
                              problem.message));
    }
  }
  tally_.applied += items.size() - refused;

  const Estimates& estimates = live_.lag ? result.lagged : result.filtered;
  if (device.in_doubt || !estimates.doubt_reason.empty()) {
    cli::WarnOfNewDoubt(whose(), estimates, kind.times, device.in_doubt);
  }
  if (!sink_ || estimates.size() == 0) return absl::OkStatus();
  std::string lines;
  kind.json.Append(device.subject, estimates, lines);
  return sink_(device.subject.name, lines);
}

// The share keeps its items, unless they can never be stored.
absl::Status Bridge::Fail(Share& share, const absl::Status& status) {
  devices_.erase(share.name);
  if (!IsDevicesFault(status)) return status;
  for (const Item& item : std::exchange(share.items, {})) {
    tally_.Refuse(item.message->topic, std::string(status.message()));
  }
  return absl::OkStatus();
}

absl::Status Bridge::Attempt(std::vector<Share>& shares) {
  std::vector<client::Batch> batches;
  for (Share& share : shares) {
    TRY(Open(share));
    if (share.items.empty()) continue;
    absl::StatusOr<client::Batch> batch = MakeBatch(share);
    if (!batch.ok()) TRY(Fail(share, batch.status()));
    if (!share.items.empty()) batches.push_back(*std::move(batch));
  }
  results_.clear();
  TRY(stream_->Send(batches));
  TRY(stream_->Wait());

  absl::Status failure;
  for (Share& share : shares) {
    if (share.items.empty()) continue;
    client::BatchResult& result = results_.at(share.device->id);
    if (!result.status.ok()) {
      failure.Update(Fail(share, result.status));
      continue;
    }
    TRY(Conclude(share, result));
    // The session's clock offset may have changed, so it is fetched again.
    if (share.may_start_clock && !HasRowTooLate(result)) devices_.erase(share.name);
  }
  return failure;
}

absl::Status Bridge::Store(const std::vector<Message>& messages) {
  if (devices_.size() > kMaxDevices) StartAfresh(redelivering_);
  std::vector<Share> shares = Sort(messages);
  absl::Status reported;
  for (bool again = false; !shares.empty(); again = true) {
    const absl::Status status = Attempt(shares);
    if (!MayPass(status)) return status;
    if (again || absl::IsUnavailable(status)) {
      if (std::exchange(reported, status) != status) {
        tally_.Warn(std::string(status.message()) + "; the messages wait");
      }
      std::this_thread::sleep_for(kPause);
    }
    // Whether the rows were stored is not known, just as if the broker had sent them again.
    StartAfresh(/*redelivering=*/true);
    std::erase_if(shares, [](const Share& share) { return share.items.empty(); });
  }
  return absl::OkStatus();
}

}  // namespace driftline::mqtt
