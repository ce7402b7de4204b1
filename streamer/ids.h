// Ids as native code sees them. An id is text, and one that spells an integer is kept as that.
#pragma once

#include <algorithm>
#include <charconv>
#include <optional>
#include <string_view>

#include "arrays.h"

namespace streamer {

// Only an integer's one usual spelling is that integer: "0196", "+196" and "-0" are not.
inline std::optional<int64_t> spelt_integer(std::string_view text) {
  if (!text.empty() && text.size() <= 18 && text[0] != '0' && text[0] != '-') {
    uint64_t number = 0;  // The usual case, in half the time that from_chars takes.
    for (const unsigned char c : text) {
      if (c - '0' + 0u >= 10) return {};
      number = 10 * number + (c - '0');
    }
    return number;
  }
  int64_t number = 0;
  const char* end = text.data() + text.size();
  const auto [stop, error] = std::from_chars(text.data(), end, number);
  if (error != std::errc() || stop != end || (text != "0" && text[text[0] == '-'] == '0')) return {};
  return number;
}

// An Arrow string column.
class Texts {
 public:
  Texts(const Array<const int32_t>& offsets, const Array<const uint8_t>& text)
      : offsets_(span(offsets)), text_(reinterpret_cast<const char*>(text.data())) {
    require(offsets_.size > 0 && offsets_[0] >= 0 &&
                std::is_sorted(offsets_.begin(), offsets_.end()) &&
                size_t(offsets_[size()]) <= text.size(),
            "bad string offsets");
  }

  int64_t size() const { return offsets_.size - 1; }
  std::string_view operator[](int64_t at) const {
    return {text_ + offsets_[at], size_t(offsets_[at + 1] - offsets_[at])};
  }

 private:
  Span<const int32_t> offsets_;
  const char* text_;
};

}  // namespace streamer
