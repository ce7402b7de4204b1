// Picks the best few of many scores. _native.pyi describes it.
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <cmath>
#include <tuple>
#include <vector>

#include "arrays.h"

using namespace streamer;

namespace {

using Scored = std::pair<int, float>;

std::vector<Scored> best(const Array<const float>& of_rows, const Array<const int32_t>& ratings,
                         size_t n) {
  const auto scores = span(of_rows);
  const auto counts = span(ratings);
  require(scores.size == counts.size, "sizes differ");
  const auto is_better = [&](const Scored& a, const Scored& b) {
    return std::tie(a.second, counts[a.first], b.first) > std::tie(b.second, counts[b.first], a.first);
  };
  std::vector<Scored> heap;  // The worst of the best is on top, and is the bar for the rest.
  float bar = -INFINITY;
  for (int row = 0; n && row < scores.size; ++row) {
    if (!(scores[row] >= bar)) continue;
    heap.emplace_back(row, scores[row]);
    std::push_heap(heap.begin(), heap.end(), is_better);
    if (heap.size() <= n) continue;
    std::pop_heap(heap.begin(), heap.end(), is_better);
    heap.pop_back();
    bar = heap.front().second;
  }
  std::sort_heap(heap.begin(), heap.end(), is_better);
  return heap;
}

}  // namespace

NB_MODULE(_native, module) { module.def("best", best); }
