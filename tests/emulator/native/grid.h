// Runs one launch: interleaves its warps at random, checks their accesses, and notices a deadlock.
#pragma once

#include <algorithm>
#include <random>
#include <utility>
#include <vector>

#include "memory.h"

constexpr int kMultiprocessors = 4, kThreadsEach = 2048, kBlocksEach = 32, kMaxBlockSize = 1024;

struct Launch {
  const Kernel* kernel;
  int device;
  Dim3 grid_size, block_size;
  std::vector<char> parameters;
};

// CuPy compiles every kernel with -ftz=true. Here that flushes doubles too, but not halves.
class FlushSubnormals {
 public:
  FlushSubnormals() { __builtin_ia32_ldmxcsr(saved_ | kFlushResults | kFlushInputs); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved_); }

 private:
  static constexpr u32 kFlushResults = 1 << 15, kFlushInputs = 1 << 6;
  const u32 saved_ = __builtin_ia32_stmxcsr();
};

class Grid {
 public:
  Grid(const Launch& launch, const Memory& memory, u64 seed)
      : launch_(launch), memory_(memory), random_(seed), sites_(launch.kernel->sites) {}

  // Only as many blocks are resident as on hardware, so waiting for a later one is a deadlock.
  void run() {
    const FlushSubnormals while_running;
    const u64 warps_each = (launch_.block_size.volume() + 31) / 32;
    const u64 fit = kMultiprocessors * std::min<u64>(kBlocksEach, kThreadsEach / 32 / warps_each);
    std::vector<Block> blocks(std::min(fit, launch_.grid_size.volume()));
    for (Block& block : blocks) {
      block.workers.resize(warps_each);
      start(block);
    }
    while (!running_.empty()) {
      const u64 choice = random_();
      Worker*& chosen = running_[u32(choice) % running_.size()];
      chosen->warp.order = choice >> 32 & 31;
      take_turn(*chosen, 1 + (choice >> 40) % kLongestTurn);
      if (chosen->warp.alive) continue;
      Block& block = *chosen->block;
      chosen = running_.back();
      running_.pop_back();
      if (--block.unfinished == 0 && started_ < launch_.grid_size.volume()) start(block);
    }
  }

 private:
  // A turn spans a few pauses, which keeps a warp's registers in the host's cache.
  static constexpr u32 kLongestTurn = 12;
  // A warp is stuck after this many turns that poll memory which nothing has changed.
  static constexpr u32 kPatience = 10000;

  struct Block;
  struct Worker {
    Warp warp;
    Block* block;
    std::unique_ptr<char[]> threads;
    u64 progress_seen;
    u32 polls;
  };
  struct Block {
    std::vector<Worker> workers;
    u32 unfinished;
  };

  void start(Block& block) {
    const u64 thread_size = launch_.kernel->thread_size;
    u32 first_thread = 0;
    for (Worker& worker : block.workers) {
      if (!worker.threads) {
        worker.threads.reset(new char[32 * thread_size]);
        std::memset(worker.threads.get(), 0xFF, 32 * thread_size);
      }
      for (u32 lane = 0; lane < 32; ++lane)
        std::memset(&worker.threads[lane * thread_size], 0, sizeof(int));
      Warp& warp = worker.warp = Warp{};
      warp.alive = (1ul << std::min<u64>(32, launch_.block_size.volume() - first_thread)) - 1;
      warp.threads = worker.threads.get();
      warp.first_thread = first_thread;
      warp.block_index = launch_.grid_size.position(started_);
      warp.block_size = launch_.block_size;
      warp.grid_size = launch_.grid_size;
      warp.grid = this;
      warp.check = check;
      warp.abort = abort;
      worker.block = &block;
      running_.push_back(&worker);
      first_thread += 32;
    }
    block.unfinished = block.workers.size();
    ++started_;
  }

  void take_turn(Worker& worker, u32 pauses) {
    Warp& warp = worker.warp;
    warp.wrote = warp.polled = false;
    for (; pauses && warp.alive && !warp.polled; --pauses) {
      launch_.kernel->advance(warp, sites_.data(), launch_.parameters.data());
      if (warp.waiting == warp.alive) {
        std::memcpy(warp.exchanged, warp.offered, sizeof warp.offered);
        warp.met = std::exchange(warp.waiting, 0);
      }
    }
    if (warp.wrote || !warp.alive) {
      ++progress_;
      stuck_ = 0;
    } else if (warp.polled) {
      if (worker.progress_seen != progress_) worker.polls = 0;
      worker.progress_seen = progress_;
      if (++worker.polls == kPatience && ++stuck_ == running_.size())
        throw Error{kLaunchTimeout,
                    format("deadlock in kernel %s on device %d: all %zu resident warps are waiting",
                           launch_.kernel->name, launch_.device, running_.size())};
    }
  }

  static void check(const Warp& warp, Site& site, u32 lane, u64 address, u32 size,
                    const char* instruction) {
    const Grid& grid = *static_cast<const Grid*>(warp.grid);
    const auto fault = [&](Status status, const char* problem) {
      return Error{status, format("%s: %s: `%s` touches %s", culprit(warp, lane).c_str(), problem,
                                  instruction, grid.memory_.describe(address, size).c_str())};
    };
    const auto found = grid.memory_.near(address);
    if (!found || !found->holds(address, size)) throw fault(kIllegalAddress, "out of bounds");
    if (found->owner != kPinned && found->owner != grid.launch_.device)
      throw fault(kIllegalAddress, "wrong device");
    if (address % size) throw fault(kMisalignedAddress, "misaligned");
    site = {found->start, found->size - size + 1};
  }

  static void abort(const Warp& warp, u32 lane, const char* reason) {
    throw Error{kLaunchFailure, culprit(warp, lane) + " " + reason};
  }

  static std::string culprit(const Warp& warp, u32 lane) {
    const Launch& launch = static_cast<const Grid*>(warp.grid)->launch_;
    return format("kernel %s on device %d, block %u, thread %u", launch.kernel->name, launch.device,
                  warp.block_index.x, warp.first_thread + lane);
  }

  const Launch& launch_;
  const Memory& memory_;
  std::mt19937_64 random_;
  std::vector<Site> sites_;
  std::vector<Worker*> running_;
  u64 started_ = 0, progress_ = 0, stuck_ = 0;
};
