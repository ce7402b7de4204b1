// The runtime library: the CUDA calls that are emulated, and the tests' controls.
#include "api_devices.h"
#include "api_kernels.h"
#include "api_memory.h"
#include "api_streams.h"

extern "C" void emulator_set_devices(int count) {
  Lock lock(state.mutex);
  state.device_count = count;
}

extern "C" void emulator_set_loader(decltype(state.load_kernel) load_kernel) {
  Lock lock(state.mutex);
  state.load_kernel = load_kernel;
}

extern "C" void emulator_fail_after(s64 launches) {
  Lock lock(state.mutex);
  state.launches_before_fault = launches;
}

extern "C" void emulator_reset(u64 seed, u64 free_bytes) {
  Lock lock(state.mutex);
  state.wait_for(lock, state.outstanding());
  state.launches_before_fault = -1;
  state.random.seed(seed);
  for (size_t at = 0; at < state.devices.size(); ++at) {
    state.devices[at].fault = kSuccess;
    state.devices[at].size = state.memory.used_by(at) + free_bytes;
  }
}
