// Finding duplicate rows, with a hash table.
#pragma once

#include "random.h"

namespace moga {

// Calls `found(row, first)` for each of `rows`, with the first of them that has the same bits.
// Adding 0 turns -0 into 0.
template <class Real, class Found>
void match_rows(Table<const Real> x, Span<const Index> rows, Found found) {
  auto bits = [](Real value) { return bits_as<typename Format<Real>::Word>(value + Real(0)); };
  auto same = [&](Real a, Real b) { return bits(a) == bits(b); };
  Size slots = 16;
  while (slots < 4 * rows.size) slots *= 2;
  Array<Index> table(slots, -1);
  Array<std::uint32_t> hashes(x.rows);
  for (Index row : rows) {
    std::uint32_t hash = 0;
    for (Index k = 0; k < x.columns; ++k) {
      const auto word = std::uint64_t(bits(x[row][k]));
      hash += mix32(std::uint32_t(word ^ word >> 32) + 0x9E3779B9u * k);
    }
    hashes[row] = hash;
    Size slot = hash & (slots - 1);
    while (table[slot] >= 0 &&
           (hashes[table[slot]] != hash || !std::equal(x[row], x[row + 1], x[table[slot]], same))) {
      slot = (slot + 1) & (slots - 1);
    }
    if (table[slot] < 0) table[slot] = row;
    found(row, table[slot]);
  }
}

template <class Real>
void find_first_equal(Arguments& arguments, Results& results) {
  const auto x = arguments.table<Real>();
  const auto firsts = results.vector<Index>(x.rows);
  match_rows(x, find_indices(x.rows, [](Index) { return true; }),
             [&](Index row, Index first) { firsts[row] = first; });
}

}  // namespace moga
