// Text taken eight bytes at a time. Cells are short and of every length, so a loop over their
// bytes would spend its time on mispredicted branches.
#pragma once

#include <cstdint>
#include <cstring>

namespace streamer {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

constexpr uint64_t each_byte(uint8_t value) { return 0x0101010101010101u * value; }

inline uint64_t word_at(const char* text) {
  uint64_t word;
  std::memcpy(&word, text, sizeof word);
  return word;
}

// Its lowest set bit is in the first byte that is `c`. Zero if none is.
inline uint64_t matches(uint64_t word, char c) {
  word ^= each_byte(c);
  return (word - each_byte(1)) & ~word & each_byte(0x80);
}

// The number that the word's first one to eight bytes spell, or -1 if they are not all digits.
inline int64_t digits(uint64_t word, size_t count) {
  word = (word ^ each_byte('0')) << 8 * (8 - count);
  if ((word | (word + each_byte(0x80 - 10))) & each_byte(0x80)) return -1;
  word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FF;
  word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFF;
  return (word * 10000 + (word >> 32)) & 0xFFFFFFFF;
}

}  // namespace streamer
