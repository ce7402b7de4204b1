// Work on whole rows: moving and scoring them, planning an epoch, and merging a returned segment.
// Any of the memory here may be pinned host memory, which kernels reach directly.
#include "warp.cuh"

namespace streamer {

DEVICE void copy_row(const Row* from, Row* to) {
  for (int at = lane(); at < kRowBytes / 16; at += 32)
    reinterpret_cast<uint4*>(to)[at] = reinterpret_cast<const uint4*>(from)[at];
}

// One warp for each row. With no list of `rows`, it takes the range that `packed` starts at.
extern "C" __global__ void gather(Rows table, const int* rows, long long count, Rows packed) {
  const long long at = packed.first + warp();
  if (warp() < count) copy_row(table[rows ? rows[warp()] : at], packed[at]);
}

extern "C" __global__ void scatter(Rows table, const int* rows, long long count, Rows packed) {
  if (warp() < count) copy_row(packed[warp()], table[rows[warp()]]);
}

// Each of the `workers` warps takes every so many of the items.
extern "C" __global__ void score(Rows table, const Row* asker, int by_angle, const bool* wanted,
                                 float* scores, long long count, long long workers) {
  const Factors p(asker);
  for (long long at = warp(); at < count; at += workers) {
    if (!wanted[at]) continue;
    const Row* item = table[at];
    const Factors q(item);
    const float sum = by_angle ? along(dot(p, q), dot(q, q)) : __ldcg(&item->bias) + dot(p, q);
    if (lane() == 0) scores[at] = sum;
  }
}

// One thread for each row.
extern "C" __global__ void plan_epoch(Rows table, const int* counts, long long count, Rule rule,
                                      float variance) {
  if (thread() < count) begin_epoch(rule, *table[thread()], variance, counts[thread()]);
}

// One warp for each row of a segment, which was `before` when it left and is `after` now. What
// live events did to the table meanwhile is added to it. A replay changes only bias and factors.
extern "C" __global__ void merge(Rows table, Rows before, Rows after, long long count) {
  if (warp() >= count) return;
  const long long row = before.first + warp();
  Factors now(table[row]);
  const Factors lent(before[row]), trained(after[row]);
#pragma unroll
  for (int f = 0; f < kPerLane; ++f)
    now.values[f] = trained.values[f] + (now.values[f] - lent.values[f]);
  now.store(table[row]);
  if (lane() == 0) table[row]->bias = after[row]->bias + (table[row]->bias - before[row]->bias);
}

}  // namespace streamer
