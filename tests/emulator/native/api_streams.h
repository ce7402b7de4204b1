// The CUDA calls for streams and events, and for waiting on them.
#pragma once

#include "state.h"

inline void synchronize(Lock& lock, int device, const Works& works) {
  state.wait_for(lock, works);
  state.require_healthy(device);
}

// Each poll runs a little work, so that polling in a loop comes to an end.
inline void query(Lock& lock, int device, Works works) {
  if (!Machine::all_done(works)) state.step(lock);
  state.require_healthy(device);
  if (!Machine::all_done(works)) throw Error{kNotReady};
}

inline Works last_of(const Stream& stream) {
  return stream.queue.empty() ? Works{} : Works{stream.queue.back()};
}

API(cudaDeviceSynchronize)() {
  return call(
      [](Lock& lock) { synchronize(lock, current_device, state.outstanding(current_device)); });
}

API(cudaStreamCreateWithFlags)(u64* handle, u32 non_blocking) {
  return call([&](Lock&) {
    state.require_healthy(current_device);
    const auto kind = non_blocking ? Stream::kNonBlocking : Stream::kBlocking;
    *handle = state.streams.add({current_device, kind});
  });
}

API(cudaStreamCreate)(u64* handle) { return emulated_cudaStreamCreateWithFlags(handle, 0); }

API(cudaStreamCreateWithPriority)(u64* handle, u32 flags, int /*priority*/) {
  return emulated_cudaStreamCreateWithFlags(handle, flags);
}

API(cudaStreamDestroy)(u64 handle) {
  return call([&](Lock&) { state.streams.remove(handle); });
}

API(cudaStreamSynchronize)(u64 handle) {
  return call([&](Lock& lock) {
    const auto stream = state.stream(handle);
    synchronize(lock, stream->device, {state.enqueue(stream, {})});
  });
}

API(cudaStreamQuery)(u64 handle) {
  return call([&](Lock& lock) {
    const auto stream = state.stream(handle);
    query(lock, stream->device, last_of(*stream));
  });
}

API(cudaStreamIsCapturing)(u64 /*handle*/, int* capturing) {
  *capturing = 0;
  return kSuccess;
}

API(cudaStreamWaitEvent)(u64 stream, u64 event, u32 /*flags*/) {
  return call([&](Lock&) {
    state.enqueue(state.stream(stream), {}, state.events[event]->recorded);
  });
}

API(cudaEventCreateWithFlags)(u64* handle, u32 /*flags*/) {
  return call([&](Lock&) {
    state.require_healthy(current_device);
    *handle = state.events.add({current_device});
  });
}

API(cudaEventDestroy)(u64 handle) {
  return call([&](Lock&) { state.events.remove(handle); });
}

API(cudaEventRecord)(u64 event_handle, u64 stream_handle) {
  return call([&](Lock&) {
    const auto event = state.events[event_handle];
    const auto stream = state.stream(stream_handle);
    if (event->device != stream->device)
      throw Error{kInvalidHandle, format("an event of device %d is put on a stream of device %d",
                                         event->device, stream->device)};
    event->recorded = {state.enqueue(stream, {})};
  });
}

API(cudaEventRecordWithFlags)(u64 event, u64 stream, u32 /*flags*/) {
  return emulated_cudaEventRecord(event, stream);
}

API(cudaEventSynchronize)(u64 handle) {
  return call([&](Lock& lock) {
    const auto event = state.events[handle];
    synchronize(lock, event->device, event->recorded);
  });
}

API(cudaEventQuery)(u64 handle) {
  return call([&](Lock& lock) {
    const auto event = state.events[handle];
    query(lock, event->device, event->recorded);
  });
}
