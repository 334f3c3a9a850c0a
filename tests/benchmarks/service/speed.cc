// The two sides of each ratio take turns, and the figure is the median over the rounds.
#include <sched.h>

#include <functional>
#include <future>
#include <iostream>
#include <map>
#include <stdexcept>

#include "tests/benchmarks/service/child.h"
#include "tests/benchmarks/service/link.h"
#include "tests/benchmarks/service/measures.h"
#include "tests/benchmarks/service/workload.h"

namespace driftline::bench {
namespace {

constexpr int kRounds = 7;
constexpr std::size_t kRows = 1'000'000;

class Samples {
 public:
  void Add(double value) { values_.push_back(value); }
  double median() const { return Quantile(values_, 0.5); }

 private:
  std::vector<double> values_;
};

struct Cost {
  double seconds = 0;
  double server_seconds = 0;  // of processor time
};

// Streams to sessions that exist. Each should give `expected`.
Cost Pour(const Child& server, const std::vector<std::string>& requests, const Digest& expected,
          std::size_t sessions = 1) {
  Link link(server.address());
  Digest digest;
  const double before = server.cpu_seconds();
  const double seconds = link.Pour(requests, [&](const auto& response) { digest.Add(response); });
  digest.Require(expected, sessions);
  return {seconds, server.cpu_seconds() - before};
}

Cost PourOneSession(Peer peer, const std::vector<std::string>& requests, const Digest& expected) {
  const Child server(peer);
  Link(server.address()).Create(SessionName(0), Lorenz());
  return Pour(server, requests, expected);
}

std::vector<double> RallyNewSession(Link& link, const std::vector<std::string>& requests,
                                    const Digest& expected) {
  link.Delete(SessionName(0));
  link.Create(SessionName(0), Lorenz());
  Digest digest;
  auto seconds = link.Rally(requests, [&](const auto& response) { digest.Add(response); });
  digest.Require(expected);
  return seconds;
}

v1::SmoothRequest SmoothNeighbour() {
  v1::SmoothRequest request;
  request.set_session_id(SessionName(1));
  return request;
}

double Seconds(const std::function<void()>& work) {
  const double start = Now();
  work();
  return Now() - start;
}

// Gives each of `sessions` a row at a time, and returns the cost of a row and the bytes of each.
std::pair<Cost, double> PourFleet(Peer peer, std::size_t sessions, std::size_t rows) {
  const Child server(peer);
  Link link(server.address());
  link.Create(SessionName(0), Lorenz());
  const double before = server.resident_bytes();
  std::vector<std::future<void>> creators;
  constexpr std::size_t kCreators = 8;
  creators.reserve(kCreators);
  for (std::size_t first = 0; first < kCreators; ++first) {
    creators.push_back(std::async(std::launch::async, [&, first] {
      for (std::size_t i = first; i < sessions; i += kCreators)
        link.Create(SessionName(i), Lorenz());
    }));
  }
  for (auto& creator : creators) creator.get();
  const Cost cost =
      Pour(server, Requests(rows, 1, 0, sessions), Reference(rows).filtered, sessions);
  const auto total = static_cast<double>(sessions * rows);
  return {{cost.seconds / total, cost.server_seconds / total},
          (server.resident_bytes() - before) / static_cast<double>(sessions)};
}

}  // namespace

void MeasureThroughput() {
  const auto requests = Requests(kRows, 1000);
  Samples core, memory, memory_cpu, durable, durable_cpu, memory_share, durable_share;
  for (int round = 0; round < kRounds; ++round) {
    const Reference reference(kRows);
    const Cost in_memory = PourOneSession(Peer::kMemory, requests, reference.filtered);
    const Cost on_disk = PourOneSession(Peer::kDurable, requests, reference.filtered);
    core.Add(reference.seconds);
    memory.Add(in_memory.seconds);
    memory_cpu.Add(in_memory.server_seconds);
    durable.Add(on_disk.seconds);
    durable_cpu.Add(on_disk.server_seconds);
    memory_share.Add(reference.seconds / in_memory.seconds);
    durable_share.Add(in_memory.seconds / on_disk.seconds);
  }
  constexpr double kPerRow = 1e9 / kRows;
  Print("A row in process", core.median() * kPerRow, "ns");
  Print("A row over gRPC, batches of 1,000, memory store", memory.median() * kPerRow, "ns");
  Print("  the server's processor time", memory_cpu.median() * kPerRow, "ns");
  Print("A row over gRPC, batches of 1,000, durable store", durable.median() * kPerRow, "ns");
  Print("  the server's processor time", durable_cpu.median() * kPerRow, "ns");
  Print("Memory store's rate, of the in-process rate", 100 * memory_share.median(), "%",
        Target::AtLeast(60));
  Print("Durable store's rate, of the memory store's", 100 * durable_share.median(), "%",
        Target::AtLeast(50));
}

void MeasureRoundTrip() {
  constexpr std::size_t kTrips = 3000;
  const auto requests = Requests(kTrips, 1);
  const Digest expected = Reference(kTrips).filtered;
  std::map<double, Samples> bare, served, ratio;
  for (int round = 0; round < 2 * kRounds + 1; ++round) {
    const Child echo(Peer::kEcho);
    const auto echoed = Link(echo.address()).Rally(requests, nullptr);
    const Child server(Peer::kMemory);
    Link link(server.address());
    const auto answered = RallyNewSession(link, requests, expected);
    for (const double fraction : {0.5, 0.99}) {
      bare[fraction].Add(Quantile(echoed, fraction));
      served[fraction].Add(Quantile(answered, fraction));
      ratio[fraction].Add(Quantile(answered, fraction) / Quantile(echoed, fraction));
    }
  }
  const Child durable(Peer::kDurable);
  Link link(durable.address());
  const auto stored = RallyNewSession(link, requests, expected);
  for (const double fraction : {0.5, 0.99}) {
    const std::string name = fraction == 0.5 ? "Median" : "99th-percentile";
    Print(name + " round trip of a bare echo", 1e6 * bare[fraction].median(), "us");
    Print(name + " round trip of one row, memory store", 1e6 * served[fraction].median(), "us");
    Print("  against the echo", ratio[fraction].median(), "times",
          Target::AtMost(fraction == 0.5 ? 1.4 : 2));
    Print(name + " round trip of one row, durable store", 1e6 * Quantile(stored, fraction), "us");
  }
}

void MeasureFleet() {
  const auto requests = Requests(kRows, 1000);
  const Digest expected = Reference(kRows).filtered;
  Samples seconds, server_seconds, share, bytes;
  for (int round = 0; round < 3; ++round) {
    const Cost single = PourOneSession(Peer::kMemory, requests, expected);
    const auto [cost, session_bytes] = PourFleet(Peer::kMemory, 10'000, 100);
    seconds.Add(cost.seconds);
    server_seconds.Add(cost.server_seconds);
    share.Add(single.seconds / kRows / cost.seconds);
    bytes.Add(session_bytes);
  }
  Print("A row, 10,000 sessions with one row each per message", 1e9 * seconds.median(), "ns");
  Print("  the server's processor time", 1e9 * server_seconds.median(), "ns");
  Print("  rate, of the single-session rate", 100 * share.median(), "%", Target::AtLeast(60));
  Print("  resident memory per session, after 100 rows", bytes.median() / 1024, "KB",
        Target::AtMost(16));
  const auto [larger, larger_bytes] = PourFleet(Peer::kMemory, 100'000, 100);
  Print("A row, 100,000 sessions", 1e9 * larger.seconds, "ns");
  Print("  resident memory per session, after 100 rows", larger_bytes / 1024, "KB");
  Print("A row, 10,000 sessions, durable store",
        1e9 * PourFleet(Peer::kDurable, 10'000, 30).first.seconds, "ns");
}

void MeasureInterference() {
  constexpr std::size_t kTrips = 5000;
  const auto requests = Requests(kTrips, 1);
  const Digest expected = Reference(kTrips).filtered;
  const Child server(Peer::kMemory);
  Link link(server.address());
  Link other(server.address());
  other.Create(SessionName(1), Lorenz());
  other.Pour(Requests(kRows, 1000, 1, 2, false), [](const auto& r) { Digest().Add(r); });
  Digest smoothed;
  other.Smooth(SmoothNeighbour(), [&](const auto& chunk) { smoothed.Add(chunk.estimates()); });
  smoothed.Require(Reference(kRows).Smoothed());

  for (const auto& [name, work] :
       {std::pair{"smooths a million rows", "smooth"}, std::pair{"compiles models", "compile"}}) {
    Samples ratio;
    for (int round = 0; round < kRounds; ++round) {
      const double quiet = Quantile(RallyNewSession(link, requests, expected), 0.99);
      const Child neighbour({"keep-busy", server.address(), work, std::to_string(round)});
      const double busy = Quantile(RallyNewSession(link, requests, expected), 0.99);
      if (!neighbour.running()) throw std::runtime_error("the other client failed");
      ratio.Add(busy / quiet);
    }
    Print(std::string("99th-percentile round trip while another ") + name, ratio.median(), "times",
          Target::AtMost(3));
  }
}

void KeepBusy(const std::string& address, const std::string& work, int round) {
  // This client stands for one on another machine, so it takes only idle time from this one.
  const sched_param no_priority{};
  sched_setscheduler(0, SCHED_IDLE, &no_priority);
  Link link(address);
  for (int i = 1; i < 1000; ++i) {
    if (work == "smooth") {
      link.Smooth(SmoothNeighbour(), [](const auto&) {});
    } else {
      link.Delete("new");
      link.Create("new", Lorenz(1000 * round + i));
    }
    if (i == 1) std::cout << "busy\n" << std::flush;
  }
}

void MeasureCreation() {
  const std::string inertial = ReadModel("examples/models/inertial_gps.toml");
  Samples lorenz, large, cached, durable;
  for (int round = 0; round < 3; ++round) {
    const Child server(Peer::kMemory);
    Link link(server.address());
    lorenz.Add(Seconds([&] { link.Create("lorenz", Lorenz()); }));
    large.Add(Seconds([&] { link.Create("inertial", inertial); }));
    const Child stored(Peer::kDurable);
    Link stored_link(stored.address());
    stored_link.Create("lorenz", Lorenz());
    for (std::size_t i = 0; i < 300; ++i) {
      cached.Add(Seconds([&] { link.Create(SessionName(i), Lorenz()); }));
      durable.Add(Seconds([&] { stored_link.Create(SessionName(i), Lorenz()); }));
    }
  }
  Print("Creating a session, new Lorenz model", lorenz.median(), "s", Target::AtMost(0.3));
  Print("Creating a session, new 15-state model", large.median(), "s", Target::AtMost(2));
  Print("Creating a session, cached model", 1e3 * cached.median(), "ms", Target::AtMost(1));
  Print("Creating a session, cached model, durable store", 1e3 * durable.median(), "ms");
}

// The streams ask for no estimates, so that the client leaves the cores to the server.
void MeasureSecondCore() {
  const std::vector requests = {Requests(kRows, 1000, 0, 1, false),
                                Requests(kRows, 1000, 1, 2, false)};
  const double expected = Reference(kRows).track.summary().log_likelihood;
  const auto run = [&](int cores) {
    const Child server(Peer::kMemory, cores);
    Link links[] = {Link(server.address()), Link(server.address())};
    for (std::size_t i = 0; i < 2; ++i) links[i].Create(SessionName(i), Lorenz());
    const auto pour = [&](int i) { links[i].Pour(requests[i], [](const auto&) {}); };
    const double seconds = Seconds([&] {
      auto second = std::async(std::launch::async, pour, 1);
      pour(0);
      second.get();
    });
    for (std::size_t i = 0; i < 2; ++i) {
      if (links[i].Get(SessionName(i)).summary().log_likelihood() != expected) {
        throw std::runtime_error("the server's log-likelihood differs from the core's");
      }
    }
    return seconds;
  };
  Samples gain;
  for (int round = 0; round < kRounds; ++round) gain.Add(run(1) / run(2));
  Print("Rate of two streams on two cores, against one core", gain.median(), "times");
}

}  // namespace driftline::bench
