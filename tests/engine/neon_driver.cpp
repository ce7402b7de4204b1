// Runs the NEON loops with no Python, so that they can be checked under qemu-user.
//
// Arguments: half, width, users, items and events. Reads a rule, both sides' rows, events and as
// many ratings. Learns the events, replays the ratings, and writes the rows back.
#include <cstdio>
#include <cstdlib>

#include "kernels.h"

using namespace streamer;

template <class T>
T* read(size_t bytes) {
  void* memory = aligned_alloc(64, (bytes + 63) / 64 * 64);
  if (fread(memory, 1, bytes, stdin) != bytes) exit(1);
  return static_cast<T*>(memory);
}

int main(int, char** arguments) {
  const int half = atoi(arguments[1]), width = atoi(arguments[2]), count = atoi(arguments[5]);
  const size_t row_bytes = sizeof(Row) + width * (half ? 2 : 4);
  const int rows[] = {atoi(arguments[3]), atoi(arguments[4])};
  const Rule rule = *read<Rule>(sizeof(Rule));
  std::byte* sides[2];
  for (int side = 0; side < 2; ++side) sides[side] = read<std::byte>(rows[side] * row_bytes);
  Event* events = read<Event>(count * sizeof(Event));
  const Rating* ratings = read<Rating>(count * sizeof(Rating));

  const Kernels kernels = neon_kernels(half, width);
  const Model model{sides[0], sides[1], width, rule};
  kernels.learn(model, events, new float[count], count);
  for (int side = 0; side < 2; ++side) {
    for (int at = 0; at < rows[side]; ++at) {
      Row& row = *reinterpret_cast<Row*>(sides[side] + at * row_bytes);
      begin_epoch(rule, row, side ? rule.item_variance : rule.user_variance, row.count);
    }
  }
  kernels.replay(model, {ratings, nullptr, 0, count});
  for (int side = 0; side < 2; ++side) fwrite(sides[side], row_bytes, rows[side], stdout);
}
