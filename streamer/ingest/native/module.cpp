// The Python face of the decoder's hot loop. _native.pyi describes it.
#include <string>
#include <vector>

#include "arrays.h"
#include "plain_json.h"

using namespace streamer;

namespace {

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
    const auto found = PyBytes_Check(payload)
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

}  // namespace

NB_MODULE(_native, module) { module.def("plain_ratings", plain_ratings); }
