// What a translated kernel and the runtime know of each other.
// It includes nothing, so that kernels compile quickly.
#pragma once

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long;
using s8 = signed char;
using s16 = short;
using s32 = int;
using s64 = long;

struct Dim3 {
  u32 x, y, z;
  u64 volume() const { return u64(x) * y * z; }
  Dim3 position(u64 at) const { return {u32(at % x), u32(at / x % y), u32(at / x / y)}; }
};

// The addresses that one instruction may use in the allocation that it touched last.
struct Site {
  u64 first, count;
};

struct Warp {
  // Sets of lanes, a bit each. `met` are those that came to the last meeting.
  u32 alive, waiting, met;
  // Lanes take turns in the order of their numbers xor this, so that none can count on being first.
  u32 order;
  // What lanes bring to a meeting, and what they brought to the last one.
  u32 offered[32], exchanged[32];
  // What it has done lately. Polling while nobody writes is how a deadlock looks.
  bool wrote, polled;

  void* threads;
  u32 first_thread;
  Dim3 block_index, block_size, grid_size;

  // Calls into the runtime. `check` fills the site in or throws, and `abort` always throws.
  const void* grid;
  void (*check)(const Warp&, Site&, u32 lane, u64 address, u32 size, const char* instruction);
  void (*abort)(const Warp&, u32 lane, const char* reason);

  // The lanes that can run, with bit n standing for lane n ^ order.
  u32 turns() const {
    u32 lanes = alive & ~waiting;
    if (lanes == ~0u) return lanes;
    u32 turns = 0;
    for (; lanes; lanes &= lanes - 1) turns |= 1u << (__builtin_ctz(lanes) ^ order);
    return turns;
  }

  Dim3 thread_index(u32 lane) const {
    const u32 index = first_thread + lane;
    return index < block_size.x ? Dim3{index, 0, 0} : block_size.position(index);
  }

  void offer(u32 lane, u32 mask, u32 value) {
    if (mask != ~0u) abort(*this, lane, "used a partial warp mask, which is not emulated");
    offered[lane] = value;
  }

  void leave(u32 lane) {
    offered[lane] = ~0u;  // Shuffling from a lane that has left gives rubbish.
    alive &= ~(1u << lane);
  }

  u32 ballot() const {
    u32 votes = 0;
    for (u32 lane = 0; lane < 32; ++lane) votes |= (exchanged[lane] & 1) << lane;
    return votes & met;
  }
};

struct Parameter {
  u32 offset, size;
};

struct Kernel {
  const char* name;
  // Takes every lane that can run to its next pause.
  void (*advance)(Warp&, Site*, const char* parameters);
  u64 thread_size;  // A thread's state begins with an int, which is 0 at the start.
  u32 sites;
  const Parameter* parameters;  // Ends with one of size 0.
};
