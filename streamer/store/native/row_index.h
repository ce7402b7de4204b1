// Gives rows to ids as they appear, and takes them back when ids are deleted.
#pragma once

#include <limits>

#include "arrays.h"
#include "id_table.h"

namespace streamer {

// What to do with each id of a column. ids.py has the same numbers.
enum Action : uint8_t { kSkip, kFind, kAdd, kRemove };

struct IntegerIds {
  Span<const int64_t> values;
  int64_t size() const { return values.size; }
  int64_t operator[](int64_t at) const { return values[at]; }
};

class RowIndex {
 public:
  // Writes each id's row, or -1, and sets `added` where the id got its row just now.
  template <class Ids>
  void resolve(const Ids& ids, const uint8_t* actions, int32_t* rows, bool* added) {
    each_key(ids, [&](int64_t at, const IdTable::Key& key) {
      int32_t row = actions[at] == kSkip ? IdTable::kNoRow : table_.find(key);
      added[at] = actions[at] == kAdd && row == IdTable::kNoRow;
      if (added[at]) table_.insert(key, row = take_row());
      if (actions[at] == kRemove && row != IdTable::kNoRow) table_.erase(key);
      rows[at] = row;
    });
  }

  // Puts stored ids back, at consecutive rows from the last one. An empty id marks a free row.
  void restore(const Texts& ids) {
    each_key(ids, [&](int64_t at, const IdTable::Key& key) {
      if (ids[at].empty()) {
        free_.push_back(rows_++);
      } else {
        require(table_.find(key) == IdTable::kNoRow, "an id is stored twice");
        table_.insert(key, rows_++);
      }
    });
  }

  // A removed id's row is reused only after this call, once nothing refers to it any more.
  void release(Span<const int32_t> rows) { free_.insert(free_.end(), rows.begin(), rows.end()); }

  int32_t find(std::string_view id) const { return table_.find(IdTable::key(id)); }
  size_t size() const { return table_.size(); }

 private:
  // Hashes a group of ids before it looks any up, so that their cache misses overlap.
  template <class Ids, class Visit>
  void each_key(const Ids& ids, Visit visit) {
    constexpr int64_t kGroup = 32;
    IdTable::Key keys[kGroup];
    for (int64_t first = 0; first < ids.size(); first += kGroup) {
      const int64_t count = std::min(kGroup, ids.size() - first);
      for (int64_t k = 0; k < count; ++k) table_.prefetch(keys[k] = IdTable::key(ids[first + k]));
      for (int64_t k = 0; k < count; ++k) visit(first + k, keys[k]);
    }
  }

  int32_t take_row() {
    if (free_.empty()) {
      require(rows_ < std::numeric_limits<int32_t>::max() - 1, "all 2^31 rows are in use");
      return rows_++;
    }
    const int32_t row = free_.back();
    free_.pop_back();
    return row;
  }

  IdTable table_;
  std::vector<int32_t> free_;
  int32_t rows_ = 0;
};

}  // namespace streamer
