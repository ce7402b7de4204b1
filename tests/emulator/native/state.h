// The process's one emulated machine, the handles given out for it, and the way into each call.
#pragma once

#include "grid.h"
#include "streams.h"

template <class T> class Handles {
 public:
  u64 add(T object) {
    objects_[next_] = std::make_shared<T>(std::move(object));
    return next_++;
  }

  std::shared_ptr<T> operator[](u64 handle) const {
    const auto found = objects_.find(handle);
    if (found == objects_.end()) throw Error{kInvalidHandle, "a handle is unknown or destroyed"};
    return found->second;
  }

  void remove(u64 handle) { objects_.erase(handle); }

 private:
  u64 next_ = 0x1000;  // The lowest stream handles mean the default stream.
  std::map<u64, std::shared_ptr<T>> objects_;
};

struct Event {
  int device;
  Works recorded;
};

struct Module {
  int device;
  std::string ptx;
};

struct Function {
  int device;
  const Kernel* kernel;
};

inline thread_local int current_device = 0;

struct State : Machine {
  int device_count = 0;
  s64 launches_before_fault = -1;
  int (*load_kernel)(const char* ptx, const char* name, const Kernel**) = nullptr;
  Handles<Stream> streams;
  Handles<Event> events;
  Handles<Module> modules;
  Handles<Function> functions;

  std::shared_ptr<Stream> stream(u64 handle) const {
    return handle <= 2 ? devices[current_device].default_stream : streams[handle];
  }

  void require_device(int device) const {
    if (device < 0 || device >= device_count) throw Error{kInvalidDevice};
  }
};

// Never destroyed: CuPy frees things until the process's last moment.
inline State& state = *new State;

// Runs the body of an API call under the lock, and turns what it throws into a status.
template <class Body> Status call(Body body) {
  Lock lock(state.mutex);
  try {
    if (state.device_count == 0) return kNoDevice;
    body(lock);
    return kSuccess;
  } catch (const Error& error) {
    return error.report();
  }
}

// A prefix keeps these apart from the real functions, which may be loaded in the same process.
#define API(name) extern "C" int emulated_##name
