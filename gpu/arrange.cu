// Puts a block's ratings in the order that a scheme wants: shuffled for batch-Hogwild!, and also
// grouped into cells for wavefront. Doing this here leaves the host only a copy to make.
#include "warp.cuh"

namespace streamer {

// Reads a block in a scattered order. `stride` has no factor in common with `count`.
struct Shuffled {
  const Rating* ratings;
  long long count, stride, start;
  DEVICE Rating operator[](long long at) const { return ratings[(start + at * stride) % count]; }
};

// The wavefront's grid: a row of cells for each worker. Taking row numbers modulo its size spreads
// the busy users and items, which are the early ones, over all of it.
struct Cells {
  int2* bounds;  // Each cell's first and last position.
  int workers, columns;
  DEVICE int2& of(const Rating& rating) const {
    return bounds[rating.user % workers * columns + rating.item % columns];
  }
};

// One thread for each rating.
extern "C" __global__ void shuffle(Shuffled from, Rating* to) {
  if (thread() < from.count) to[thread()] = from[thread()];
}

// Grouping is a counting sort in three kernels, which starts from zeroed bounds.
// First, with one thread for each rating, `y` becomes the cell's size.
extern "C" __global__ void count_cells(Shuffled from, Cells cells) {
  if (thread() < from.count) atomicAdd(&cells.of(from.ratings[thread()]).y, 1);
}

// Second, with one warp for each 32 cells, every cell gets its place and is left empty.
extern "C" __global__ void place_cells(Cells cells, int* placed) {
  const bool is_cell = thread() < cells.workers * cells.columns;
  const int size = is_cell ? cells.bounds[thread()].y : 0;
  int end = size;
  for (int distance = 1; distance < 32; distance *= 2) {
    const int below = __shfl_up_sync(kWholeWarp, end, distance);
    if (lane() >= distance) end += below;
  }
  const int base = __shfl_sync(kWholeWarp, lane() == 31 ? atomicAdd(placed, end) : 0, 31);
  if (is_cell) cells.bounds[thread()] = make_int2(base + end - size, base + end - size);
}

// Third, with one thread for each rating, the cells fill up.
extern "C" __global__ void fill_cells(Shuffled from, Cells cells, Rating* to) {
  if (thread() >= from.count) return;
  const Rating rating = from[thread()];
  to[atomicAdd(&cells.of(rating).y, 1)] = rating;
}

}  // namespace streamer
