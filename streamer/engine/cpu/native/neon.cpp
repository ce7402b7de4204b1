// The loops on 64-bit ARM: four factors a vector.
#include <arm_neon.h>

#include "loops.h"

namespace streamer {
namespace {

struct Neon {
  using Vector = float32x4_t;
  static constexpr int kLanes = 4;

  static Vector load(const float* from) { return vld1q_f32(from); }
  static Vector load(const Half* from) { return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(from))); }
  static void store(float* to, Vector x) { vst1q_f32(to, x); }
  static void store(Half* to, Vector x) { vst1_u16(to, vreinterpret_u16_f16(vcvt_f16_f32(x))); }
  static Vector splat(float x) { return vdupq_n_f32(x); }
  static Vector multiply_add(Vector a, Vector b, Vector c) { return vfmaq_f32(c, a, b); }
  static float sum(Vector x) { return vaddvq_f32(x); }
};

}  // namespace

Kernels neon_kernels(bool half, int width) { return kernels_for<Neon>(half, width); }

}  // namespace streamer
