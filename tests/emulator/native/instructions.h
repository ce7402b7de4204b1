// The PTX operations that are more than a C++ operator. Every translated kernel includes this.
#pragma once

#include "kernel.h"

#define INLINE static inline __attribute__((always_inline))

template <class T> constexpr bool kIsFloat = false;
template <> constexpr bool kIsFloat<float> = true;
template <> constexpr bool kIsFloat<double> = true;
template <class T> constexpr u32 kBits = 8 * sizeof(T);

// Registers hold bits, which each instruction reads as its own type.
template <class To, class From> INLINE To as(From from) {
  if constexpr (kIsFloat<To> == kIsFloat<From>) {
    return To(from);
  } else {
    To to = 0;
    __builtin_memcpy(&to, &from, sizeof to < sizeof from ? sizeof to : sizeof from);
    return to;
  }
}

template <class To, class From> INLINE void assign(To& to, From from) { to = as<To>(from); }

template <u32 Size>
INLINE char* checked(u64 address, Warp& warp, Site& site, u32 lane, const char* instruction) {
  if (__builtin_expect(address - site.first >= site.count || address % Size, false))
    warp.check(warp, site, lane, address, Size, instruction);
  return reinterpret_cast<char*>(address);
}

template <u32 Size, u64 DepotSize>
INLINE char* checked_or_local(u64 address, char (&depot)[DepotSize], Warp& warp, Site& site,
                              u32 lane, const char* instruction) {
  const u64 offset = address - u64(depot);
  if (offset < DepotSize && offset + Size <= DepotSize && offset % Size == 0) return depot + offset;
  return checked<Size>(address, warp, site, lane, instruction);
}

// Really atomic, because two devices' kernels may run at once on the same pinned memory.
template <class T, class Change> INLINE T atomically(Warp& warp, T* at, Change change) {
  T before = *at, after;
  constexpr int kOrder = __ATOMIC_SEQ_CST;
  do after = change(before);
  while (!__atomic_compare_exchange(at, &before, &after, false, kOrder, kOrder));
  (as<u64>(before) == as<u64>(after) ? warp.polled : warp.wrote) = true;
  return before;
}

// The builtins behind <immintrin.h>, which takes longer to compile than a kernel does.
using Halves = short __attribute__((vector_size(16)));
using Floats = float __attribute__((vector_size(16)));
INLINE float from_half(u16 half) { return __builtin_ia32_vcvtph2ps(Halves{short(half)})[0]; }
INLINE u16 to_half(float x) { return __builtin_ia32_vcvtps2ph(Floats{x}, 0)[0]; }

template <class T> INLINE T saturated(double whole) {
  constexpr T lowest = T(-1) < 0 ? T(1ul << (kBits<T> - 1)) : 0, highest = ~lowest;
  if (whole != whole) return 0;
  return whole <= lowest ? lowest : whole >= highest ? highest : T(whole);
}

INLINE float fused(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
INLINE double fused(double a, double b, double c) { return __builtin_fma(a, b, c); }

// Both prefer a number to a NaN.
template <class T> INLINE T least(T a, T b) { return a < b || b != b ? a : b; }
template <class T> INLINE T greatest(T a, T b) { return a > b || b != b ? a : b; }

// A GPU does not trap on integer division, as the host would.
template <class T> INLINE T quotient(T a, T b) {
  if constexpr (kIsFloat<T>) return a / b;
  else return b == 0 ? T(-1) : b < 0 && b == T(-1) ? -a : a / b;
}
template <class T> INLINE T remainder_of(T a, T b) { return a - quotient(a, b) * b; }

template <class T> INLINE T high_product(T a, T b) { return __int128(a) * b >> kBits<T>; }

INLINE bool inverted(bool a) { return !a; }
template <class T> INLINE T inverted(T a) { return ~a; }

template <class T> INLINE T shift_left(T a, u32 by) { return by < kBits<T> ? a << by : 0; }
template <class T> INLINE T shift_right(T a, u32 by) { return by < kBits<T> ? a >> by : -(a < 0); }

template <class T> INLINE T extract_bits(T a, u32 first, u32 count) {
  if (count == 0) return 0;
  const u32 unused = kBits<T> - least(count, kBits<T>);
  return T(shift_right(a, first) << unused) >> unused;
}

template <class T> INLINE T insert_bits(T bits, T into, u32 first, u32 count) {
  const T field = shift_left(T(shift_left(T(1), count) - 1), first);
  return (into & ~field) | (shift_left(bits, first) & field);
}

INLINE u32 permute_bytes(u32 low, u32 high, u32 selectors) {
  u32 result = 0;
  for (u32 at = 0; at < 4; ++at, selectors >>= 4) {
    const s8 byte = (u64(high) << 32 | low) >> 8 * (selectors & 7);
    result |= u32(u8(selectors & 8 ? byte >> 7 : byte)) << 8 * at;
  }
  return result;
}

// The lane that a shuffle reads. `c` packs a limit with the mask of the lane's segment number.
struct Source {
  u32 lane;
  bool in_range;
};

INLINE u32 segment_mask(u32 c) { return c >> 8 & 31; }
INLINE s32 limit(u32 lane, u32 c) { return (lane & segment_mask(c)) | (c & 31 & ~segment_mask(c)); }
INLINE Source up_to_limit(u32 lane, s32 from, u32 c) {
  return from <= limit(lane, c) ? Source{u32(from), true} : Source{lane, false};
}

INLINE Source shuffle_up(u32 lane, u32 b, u32 c) {
  const s32 from = lane - (b & 31);
  return from >= limit(lane, c) ? Source{u32(from), true} : Source{lane, false};
}
INLINE Source shuffle_down(u32 lane, u32 b, u32 c) { return up_to_limit(lane, lane + (b & 31), c); }
INLINE Source shuffle_bfly(u32 lane, u32 b, u32 c) { return up_to_limit(lane, lane ^ (b & 31), c); }
INLINE Source shuffle_idx(u32 lane, u32 b, u32 c) {
  return up_to_limit(lane, (lane & segment_mask(c)) | (b & 31 & ~segment_mask(c)), c);
}
