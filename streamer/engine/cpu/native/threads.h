// The threads that run kernels, and the gate that lets live work overtake a replay.
#pragma once

#include <mutex>
#include <numeric>
#include <shared_mutex>
#include <thread>
#include <vector>

namespace streamer {

// Replay workers pass together, a fraction of a millisecond at a time. Live work passes alone:
// it waits for their current stretches only, and nothing it learns is overwritten.
class Gate {
 public:
  std::shared_lock<std::shared_mutex> together() {
    std::lock_guard turn(turnstile_);
    return std::shared_lock(room_);
  }

  std::unique_lock<std::shared_mutex> alone() {
    std::lock_guard turn(turnstile_);  // Held while waiting, so that no worker slips ahead.
    return std::unique_lock(room_);
  }

 private:
  std::mutex turnstile_;
  std::shared_mutex room_;
};

// Runs work(0) .. work(workers - 1) at once, the first on this thread, and adds up the results.
template <class Work>
double sum_over_workers(int workers, Work work) {
  std::vector<double> results(workers);
  struct Joined : std::vector<std::thread> {
    ~Joined() {
      for (std::thread& thread : *this) thread.join();
    }
  };
  {
    Joined others;
    for (int w = 1; w < workers; ++w) others.emplace_back([&, w] { results[w] = work(w); });
    results[0] = work(0);
  }
  return std::accumulate(results.begin(), results.end(), 0.0);
}

}  // namespace streamer
