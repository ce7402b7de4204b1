// The CUDA calls that allocate, copy and fill memory.
#pragma once

#include "state.h"

inline u64 free_bytes(int device) {
  return state.devices[device].size - state.memory.used_by(device);
}

API(cudaMemGetInfo)(u64* free, u64* total) {
  return call([&](Lock&) {
    state.require_healthy(current_device);
    *free = free_bytes(current_device);
    *total = state.devices[current_device].size;
  });
}

API(cudaMalloc)(u64* address, u64 size) {
  return call([&](Lock&) {
    state.require_healthy(current_device);
    if (size > free_bytes(current_device)) throw Error{kOutOfMemory};
    *address = size ? state.memory.allocate(size, current_device) : 0;
  });
}

API(cudaHostAlloc)(u64* address, u64 size, u32 /*flags*/) {
  return call([&](Lock&) {
    state.require_healthy(current_device);
    *address = size ? state.memory.allocate(size, kPinned) : 0;
  });
}

// Freeing waits for work that may be using the memory, as on hardware. Unlike there, it succeeds
// after a fault, so that one test's fault is not reported again by a destructor in the next.
inline Status release(u64 address, bool pinned) {
  return call([&](Lock& lock) {
    if (!address) return;
    const auto found = state.memory.near(address);
    if (!found || found->start != address || (found->owner == kPinned) != pinned)
      throw Error{kInvalidValue, "cannot free " + state.memory.describe(address, 0)};
    state.wait_for(lock, state.outstanding(found->owner));
    state.memory.free(address);
  });
}

API(cudaFree)(u64 address) { return release(address, false); }
API(cudaFreeHost)(u64 address) { return release(address, true); }

API(cudaPointerGetAttributes)(void* result, u64 address) {
  enum Type { kUnregistered, kHost, kDevice };
  struct Attributes {
    Type type;
    int device;
    u64 on_device, on_host;
  }& attributes = *static_cast<Attributes*>(result);
  return call([&](Lock&) {
    const auto found = state.memory.near(address);
    if (!found) attributes = {kUnregistered, -2, 0, address};
    else if (found->owner == kPinned) attributes = {kHost, current_device, address, address};
    else attributes = {kDevice, found->owner, address, 0};
  });
}

// Checked when the work is queued, and again when it runs, as it may have been freed by then.
inline void* in_bounds(const Memory& memory, u64 address, u64 size, Status otherwise) {
  const auto found = memory.near(address);
  const bool pageable = address && !memory.manages(address);
  if (!pageable && !(found && found->holds(address, size)))
    throw Error{otherwise, "out of bounds: a copy or fill of " + memory.describe(address, size)};
  return reinterpret_cast<void*>(address);
}

API(cudaMemcpyAsync)(u64 to, u64 from, u64 size, int /*kind*/, u64 handle) {
  return call([&](Lock& lock) {
    if (!size) return;
    in_bounds(state.memory, to, size, kInvalidValue);
    in_bounds(state.memory, from, size, kInvalidValue);
    const auto stream = state.stream(handle);
    const auto copy = state.enqueue(stream, [=](const Memory& memory, u64) {
      std::memmove(in_bounds(memory, to, size, kIllegalAddress),
                   in_bounds(memory, from, size, kIllegalAddress), size);
    });
    // The caller may reuse pageable memory as soon as this returns.
    if (!state.memory.manages(to) || !state.memory.manages(from)) state.wait_for(lock, {copy});
    state.require_healthy(stream->device);
  });
}

API(cudaMemcpy)(u64 to, u64 from, u64 size, int kind) {
  if (const int status = emulated_cudaMemcpyAsync(to, from, size, kind, 0)) return status;
  return call([&](Lock& lock) {
    state.wait_for(lock, {state.enqueue(state.stream(0), {})});
    state.require_healthy(current_device);
  });
}

API(cudaMemsetAsync)(u64 to, int byte, u64 size, u64 handle) {
  return call([&](Lock&) {
    if (!size) return;
    const auto stream = state.stream(handle);
    const auto found = state.memory.near(to);
    if (!found || (found->owner != kPinned && found->owner != stream->device))
      throw Error{kInvalidValue, format("device %d cannot fill %s", stream->device,
                                        state.memory.describe(to, size).c_str())};
    in_bounds(state.memory, to, size, kInvalidValue);
    state.enqueue(stream, [=](const Memory& memory, u64) {
      std::memset(in_bounds(memory, to, size, kIllegalAddress), byte, size);
    });
  });
}

API(cudaMemset)(u64 to, int byte, u64 size) { return emulated_cudaMemsetAsync(to, byte, size, 0); }
