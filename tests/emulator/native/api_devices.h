// The CUDA calls that choose and describe devices, and that name errors.
#pragma once

#include "state.h"

constexpr int kMajor = 8, kMinor = 0, kCudaVersion = 12090;

API(cudaGetDeviceCount)(int* count) {
  *count = 0;
  return call([&](Lock&) { *count = state.device_count; });
}

API(cudaGetDevice)(int* device) {
  return call([&](Lock&) { *device = current_device; });
}

API(cudaSetDevice)(int device) {
  return call([&](Lock&) {
    state.require_device(device);
    current_device = device;
  });
}

API(cuCtxGetCurrent)(u64* context) {
  return call([&](Lock&) { *context = 1 + current_device; });
}

API(cudaDeviceGetAttribute)(int* value, int attribute, int device) {
  return call([&](Lock&) {
    const std::map<int, int> known = {
        {1, kMaxBlockSize},      // MaxThreadsPerBlock
        {2, kMaxBlockSize},      // MaxBlockDimX
        {5, 0x7FFFFFFF},         // MaxGridDimX
        {10, 32},                // WarpSize
        {16, kMultiprocessors},  // MultiProcessorCount
        {19, 1},                 // CanMapHostMemory
        {39, kThreadsEach},      // MaxThreadsPerMultiProcessor
        {41, 1},                 // UnifiedAddressing
        {75, kMajor},            // ComputeCapabilityMajor
        {76, kMinor},            // ComputeCapabilityMinor
        {91, 1},                 // CanUseHostPointerForRegisteredMem
        {106, kBlocksEach},      // MaxBlocksPerMultiprocessor
    };
    state.require_device(device);
    *value = known.count(attribute) ? known.at(attribute) : 0;
  });
}

// By their offsets in CUDA 12's cudaDeviceProp, whose header needs more than the runtime package.
API(cudaGetDeviceProperties)(char* properties, int device) {
  return call([&](Lock&) {
    const auto set = [&](int offset, auto value) {
      std::memcpy(properties + offset, &value, sizeof value);
    };
    state.require_device(device);
    std::memset(properties, 0, 1032);
    std::strcpy(properties, "Emulated GPU");
    set(288, state.devices[device].size);  // totalGlobalMem
    set(308, 32);                          // warpSize
    set(320, kMaxBlockSize);               // maxThreadsPerBlock
    set(360, kMajor);                      // major
    set(364, kMinor);                      // minor
    set(388, kMultiprocessors);            // multiProcessorCount
    set(400, 1);                           // canMapHostMemory
    set(604, 1);                           // unifiedAddressing
    set(624, kThreadsEach);                // maxThreadsPerMultiProcessor
  });
}

API(cudaDriverGetVersion)(int* version) {
  *version = kCudaVersion;
  return kSuccess;
}

API(cudaRuntimeGetVersion)(int* version) { return emulated_cudaDriverGetVersion(version); }

// Every error has been returned by its own call, which leaves only a sticky one.
API(cudaGetLastError)() {
  return call([](Lock&) { state.require_healthy(current_device); });
}

extern "C" const char* emulated_cudaGetErrorName(int status) {
  return text_of(status).runtime_name;
}

extern "C" const char* emulated_cudaGetErrorString(int status) {
  return text_of(status).description;
}

API(cuGetErrorName)(int status, const char** name) {
  *name = text_of(status).driver_name;
  return kSuccess;
}

API(cuGetErrorString)(int status, const char** description) {
  *description = text_of(status).description;
  return kSuccess;
}
