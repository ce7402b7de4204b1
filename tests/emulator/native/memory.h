// Device and pinned allocations, and what lies at an address.
#pragma once

#include <sys/mman.h>

#include <cstring>
#include <map>
#include <memory>

#include "errors.h"
#include "kernel.h"

constexpr int kPinned = -1;

// Shared with the work that is using it, so that a free on another thread cannot crash that work.
struct Allocation {
  u64 start, size, mapped;
  int owner;  // A device, or kPinned.

  ~Allocation() {
    mmap(reinterpret_cast<void*>(start), mapped, PROT_NONE,
         MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  }

  bool holds(u64 address, u64 bytes) const {
    return bytes <= size && address - start <= size - bytes;
  }
};

// Addresses come from one reserved range and are never used twice. So a stale pointer is caught,
// and is not mistaken for ordinary host memory. A copy is a snapshot of the live allocations.
class Memory {
 public:
  u64 allocate(u64 size, int owner) {
    // The gap keeps an overrun out of the next allocation.
    const u64 mapped = (size + kGap + kPage - 1) / kPage * kPage;
    void* const start = reinterpret_cast<void*>(next_);
    if (size > kReserved || !manages(next_ + mapped) ||
        mprotect(start, mapped, PROT_READ | PROT_WRITE))
      throw Error{kOutOfMemory};
    std::memset(start, 0xFF, size);
    live_[next_].reset(new Allocation{next_, size, mapped, owner});
    next_ += mapped;
    return u64(start);
  }

  void free(u64 start) { live_.erase(start); }

  bool manages(u64 address) const { return address - base_ < kReserved; }

  // The allocation that `address` is in, or just past.
  std::shared_ptr<Allocation> near(u64 address) const {
    auto found = live_.upper_bound(address);
    if (found == live_.begin()) return nullptr;
    --found;
    return address - found->first < found->second->mapped ? found->second : nullptr;
  }

  u64 used_by(int owner) const {
    u64 total = 0;
    for (const auto& [start, allocation] : live_)
      if (allocation->owner == owner) total += allocation->size;
    return total;
  }

  std::string describe(u64 address, u64 bytes) const {
    const auto found = near(address);
    if (!found) return format("%lu bytes at %#lx, which is in no live allocation", bytes, address);
    const std::string owner =
        found->owner == kPinned ? "pinned memory" : format("device %d", found->owner);
    return format("%lu bytes at offset %lu of a %lu-byte allocation of %s", bytes,
                  address - found->start, found->size, owner.c_str());
  }

 private:
  static constexpr u64 kPage = 4096, kGap = 1 << 20, kReserved = 1ul << 43;

  static u64 reserve() {
    void* const range =
        mmap(nullptr, kReserved, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (range == MAP_FAILED) {
      std::perror("CUDA emulator: cannot reserve addresses (is `ulimit -v` set?)");
      std::abort();
    }
    return u64(range);
  }

  u64 base_ = reserve(), next_ = base_ + kGap;
  std::map<u64, std::shared_ptr<Allocation>> live_;
};
