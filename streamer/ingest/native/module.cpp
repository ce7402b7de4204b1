// The Python face of the hot loops of decoding and of reading files. _native.pyi describes it.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <string>
#include <vector>

#include "extent.h"
#include "ids.h"
#include "plain_json.h"
#include "splitter.h"

using namespace streamer;

namespace {

constexpr Py_ssize_t kLongestPlain = 1 << 16;  // The general decoder knows the limit on size.

template <class T>
nb::bytes bytes_of(const T& values) {
  return nb::bytes(reinterpret_cast<const char*>(values.data()), values.size() * sizeof(values[0]));
}

struct TextColumn {
  std::vector<int32_t> offsets{0};
  std::string text;

  void push_back(std::string_view id) { offsets.push_back(text.append(id).size()); }
  nb::tuple buffers() const { return nb::make_tuple(bytes_of(offsets), bytes_of(text)); }
};

nb::tuple plain_ratings(const nb::list& payloads, size_t longest_id, int64_t no_time) {
  TextColumn users, items;
  std::vector<double> ratings;
  std::vector<int64_t> times, taken;
  nb::list declined;
  for (size_t index = 0; index < payloads.size(); ++index) {
    PyObject* payload = PyList_GET_ITEM(payloads.ptr(), index);
    const auto found = PyBytes_Check(payload) && PyBytes_GET_SIZE(payload) <= kLongestPlain
                           ? PlainJson::read(PyBytes_AS_STRING(payload), PyBytes_GET_SIZE(payload))
                           : std::nullopt;
    if (!found || found->user.size() > longest_id || found->item.size() > longest_id) {
      declined.append(index);
      continue;
    }
    users.push_back(found->user);
    items.push_back(found->item);
    ratings.push_back(*found->rating);
    times.push_back(found->ts.value_or(no_time));
    taken.push_back(index);
  }
  return nb::make_tuple(declined, bytes_of(taken), users.buffers(), items.buffers(),
                        bytes_of(ratings), bytes_of(times));
}

// split.py's _RECORD.
struct RecordShape {
  int32_t line, cells, filled, marked;
};

nb::tuple split(const nb::bytes& bytes, bool is_last, const std::string& separator, char quote,
                const std::vector<size_t>& places) {
  require(!separator.empty() && bytes.size() < INT32_MAX, "cannot split this");
  const std::string_view text(bytes.c_str(), bytes.size());
  Splitter splitter(text, is_last, separator, quote);
  std::vector<TextColumn> columns(places.size());
  std::vector<RecordShape> records;
  std::vector<Cell> cells;
  for (;;) {
    const std::string_view start = text.substr(splitter.consumed(), 3);
    const int32_t line = splitter.lines();
    if (!splitter.next(cells)) break;
    const size_t mark = start[0] == '#' || start[0] == '%' ? 1 : start.substr(0, 2) == "//" ? 2 : 0;
    int32_t filled = cells.size();
    while (filled && cells[filled - 1].text.empty()) --filled;
    if (!filled || (mark && start.substr(mark, 1) == " ")) continue;
    records.push_back({line, int32_t(cells.size()), filled, mark > 0});
    for (size_t at = 0; at < places.size(); ++at) {
      if (places[at] < cells.size()) splitter.append(cells[places[at]], columns[at].text);
      columns[at].offsets.push_back(columns[at].text.size());
    }
  }
  nb::list buffers;
  for (const TextColumn& column : columns) buffers.append(column.buffers());
  return nb::make_tuple(splitter.consumed(), splitter.lines(), bytes_of(records), buffers);
}

nb::tuple extent_of(const nb::bytes& payload, bool is_msgpack, size_t deepest) {
  const std::string_view bytes(payload.c_str(), payload.size());
  const Extent extent = is_msgpack ? msgpack_extent(bytes, deepest) : json_extent(bytes);
  return nb::make_tuple(extent.depth, extent.values);
}

bool as_integers(const Array<const int32_t>& offsets, const Array<const uint8_t>& text,
                 const Array<int64_t>& to) {
  const Texts ids(offsets, text);
  require(ids.size() == span(to).size, "sizes differ");
  for (int64_t at = 0; at < ids.size(); ++at) {
    const auto number = spelt_integer(ids[at]);
    if (!number) return false;
    to.data()[at] = *number;
  }
  return true;
}

}  // namespace

NB_MODULE(_native, module) {
  module.def("plain_ratings", plain_ratings);
  module.def("split", split);
  module.def("extent", extent_of);
  module.def("as_integers", as_integers, WithoutGil());
}
