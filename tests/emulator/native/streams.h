// Devices and their streams. Nothing queued runs until a host thread waits or polls. That thread
// then runs whatever is ready, in a random order, until it has what it was waiting for.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <random>
#include <vector>

#include "memory.h"

using Lock = std::unique_lock<std::mutex>;

// Runs without the lock, on a snapshot of the allocations. It may throw an Error.
using Action = std::function<void(const Memory&, u64 seed)>;

struct Work;
using Works = std::vector<std::shared_ptr<Work>>;
struct Work {
  Action action;  // Empty for an event or a wait.
  Works after;
  bool done = false;
};

struct Stream {
  int device;
  enum Kind { kDefault, kBlocking, kNonBlocking } kind;
  std::deque<std::shared_ptr<Work>> queue;
};

struct Device {
  u64 size = 1 << 30;
  Status fault = kSuccess;
  bool busy = false;  // It does one thing at a time, but different devices may overlap.
  std::shared_ptr<Stream> default_stream;
};

// Every member is used under `mutex`.
class Machine {
 public:
  std::mutex mutex;
  Memory memory;
  std::vector<Device> devices{16};
  std::mt19937_64 random{0};

  Machine() {
    for (size_t at = 0; at < devices.size(); ++at)
      devices[at].default_stream.reset(new Stream{int(at), Stream::kDefault});
  }

  void require_healthy(int device) const {
    if (devices[device].fault) throw Error{devices[device].fault};
  }

  std::shared_ptr<Work> enqueue(const std::shared_ptr<Stream>& stream, Action action,
                                Works after = {}) {
    require_healthy(stream->device);
    // The default stream and the blocking streams of a device wait for each other.
    for (const auto& other : active_)
      if (other->device == stream->device && other->kind != stream->kind &&
          other->kind != Stream::kNonBlocking && stream->kind != Stream::kNonBlocking)
        after.push_back(other->queue.back());
    if (stream->queue.empty()) active_.push_back(stream);
    return stream->queue.emplace_back(new Work{std::move(action), std::move(after)});
  }

  // The last work of each stream, on one device or (for kPinned) on all.
  Works outstanding(int device = kPinned) const {
    Works works;
    for (const auto& stream : active_)
      if (device == kPinned || stream->device == device) works.push_back(stream->queue.back());
    return works;
  }

  static bool all_done(const Works& works) {
    for (const auto& work : works)
      if (!work->done) return false;
    return true;
  }

  void wait_for(Lock& lock, Works works) {
    while (!all_done(works))
      if (!step(lock)) finished_.wait(lock);
  }

  // Runs one piece of work. False means that any there is must wait for another host thread.
  bool step(Lock& lock) {
    std::vector<std::shared_ptr<Stream>> ready;
    for (const auto& stream : active_)
      if (!devices[stream->device].busy && all_done(stream->queue.front()->after))
        ready.push_back(stream);
    if (ready.empty()) return false;

    const auto stream = ready[random() % ready.size()];
    Device& device = devices[stream->device];
    Work& work = *stream->queue.front();
    if (work.action && !device.fault) perform(lock, device, work.action);
    work = Work{{}, {}, true};
    stream->queue.pop_front();
    if (stream->queue.empty()) active_.erase(std::find(active_.begin(), active_.end(), stream));
    finished_.notify_all();
    return true;
  }

 private:
  void perform(Lock& lock, Device& device, const Action& action) {
    const Memory snapshot = memory;
    const u64 seed = random();
    Status status = kSuccess;
    device.busy = true;
    lock.unlock();
    try {
      action(snapshot, seed);
    } catch (const Error& error) {
      status = error.report();
    }
    lock.lock();
    device.busy = false;
    device.fault = status;
  }

  std::vector<std::shared_ptr<Stream>> active_;  // Those with work, destroyed or not.
  std::condition_variable finished_;
};
