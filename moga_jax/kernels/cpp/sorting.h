// Sorting members without branches, which a processor would mispredict half of the time.
#pragma once

#include <utility>

#include "lanes.h"

namespace moga {

// Maps a float to an integer with the same order. Adding 0 turns -0 into 0.
inline std::uint32_t ordinal(float value) {
  const auto word = bits_as<std::uint32_t>(value + 0.0f);
  return word ^ (-(word >> 31) | 0x80000000u);
}

// A value, and below it bits that break ties and name the member. A key is also a normal double in
// the same order, and every instruction set has the minimum of those.
using SortKey = std::uint64_t;
constexpr int kTieBits = 29;
constexpr SortKey kLastKey = (SortKey(1) << 62) - 1;

inline SortKey make_key(float value, std::uint32_t tie) {
  return SortKey(1) << 61 | SortKey(ordinal(value)) << kTieBits | tie;
}

using Doubles = Lanes<double>;
constexpr Size kKeysAtOnce = kLanes<double>;

// Puts each lane in order with the one whose number differs in the bits of `kMask`.
template <Size kMask, std::size_t... kLane>
Doubles order_pairs(Doubles keys, std::index_sequence<kLane...>) {
  const Doubles other = swap_lanes<kMask>(keys), low = minimum(keys, other),
                high = maximum(keys, other);
  return Doubles{((kLane ^ kMask) < kLane ? high : low)[kLane]...};
}

// Sorts each group of `kWidth` lanes. Unless `kAnyOrder`, a group must rise and then fall.
template <Size kWidth, bool kAnyOrder>
Doubles sort_lanes(Doubles keys) {
  if constexpr (kWidth > 1) {
    if (kAnyOrder) keys = sort_lanes<kWidth / 2, true>(keys);
    keys = order_pairs<kAnyOrder ? kWidth - 1 : kWidth / 2>(
        keys, std::make_index_sequence<kKeysAtOnce>());
    keys = sort_lanes<kWidth / 2, false>(keys);
  }
  return keys;
}

// Sorts keys that fill whole vectors, by a bitonic network (Batcher, 1968). Each comparison puts
// the lesser key first, so those with a missing key can be left out.
inline void sort_by_network(Span<SortKey> keys) {
  auto read = [=](Size i) { return bits_as<Doubles>(load(&keys[i])); };
  auto write = [=](Size i, Doubles some) { store(&keys[i], bits_as<Lanes<SortKey>>(some)); };
  auto order = [=](Size i, Size j, Doubles later) {
    const Doubles earlier = read(i);
    write(i, minimum(earlier, later)), write(j, maximum(earlier, later));
  };
  for (Size i = 0; i < keys.size; i += kKeysAtOnce)
    write(i, sort_lanes<kKeysAtOnce, true>(read(i)));
  for (Size half = kKeysAtOnce; half < keys.size; half *= 2) {
    for (Size j = half; j < keys.size; j = (j + kKeysAtOnce) | half)
      order(j ^ (2 * half - kKeysAtOnce), j, swap_lanes<kKeysAtOnce - 1>(read(j)));
    for (Size gap = half / 2; gap >= kKeysAtOnce; gap /= 2) {
      for (Size j = gap; j < keys.size; j = (j + kKeysAtOnce) | gap) order(j ^ gap, j, read(j));
    }
    for (Size i = 0; i < keys.size; i += kKeysAtOnce)
      write(i, sort_lanes<kKeysAtOnce, false>(read(i)));
  }
}

// Sorts the keys by their values alone, with a radix sort.
inline void sort_by_digits(Array<SortKey>& keys) {
  constexpr int kBits = 11, kDigits = 3, kMask = (1 << kBits) - 1;
  auto digit_of = [](SortKey key, int digit) { return key >> (kTieBits + digit * kBits) & kMask; };
  Array<SortKey> sorted(keys.size);
  Index starts[kDigits][kMask + 1] = {};
  for (SortKey key : keys) {
    for (int digit = 0; digit < kDigits; ++digit) ++starts[digit][digit_of(key, digit)];
  }
  for (int digit = 0; digit < kDigits; ++digit) {
    Index total = 0;
    for (Index& start : starts[digit]) total += std::exchange(start, total);
    for (SortKey key : keys) sorted[starts[digit][digit_of(key, digit)]++] = key;
    std::swap(keys, sorted);
  }
}

// Sorts the stretches whose keys differ only in their `open_bits`, if they are not in order.
template <class Less>
void settle_ties(Span<Index> items, Span<const SortKey> keys, int open_bits, Less less) {
  auto are_tied = [&](Size a, Size b) { return !((keys[a] ^ keys[b]) >> open_bits); };
  auto wrong = find_indices(items.size - 1, [&](Index i) { return are_tied(i, i + 1); });
  keep_if(wrong, [&](Index i) { return less(items[i + 1], items[i]); });
  Size stop = 0;
  for (Size start : wrong) {
    if (start < stop) continue;
    for (stop = start + 2; stop < items.size && are_tied(start, stop);) ++stop;
    while (start > 0 && are_tied(start, start - 1)) --start;
    std::sort(&items[start], items.data + stop, less);
  }
}

// Sorts by `key(item)`, whose lowest `item_bits` are the item. Where keys differ only in their
// lowest `open_bits`, `less` decides.
template <class Key, class Less>
void sort_by_keys(Span<Index> items, Key key, int item_bits, int open_bits, Less less) {
  constexpr Size kMostForNetwork = 256 * kKeysAtOnce;
  if (items.size < 2) return;
  Array<SortKey> keys(pad_to_lanes<double>(items.size));
  store(keys.end() - kKeysAtOnce, broadcast(kLastKey));
  for (Size i = 0; i < items.size; ++i) keys[i] = key(items[i]);
  // On a front of two objectives, one order is the reverse of the other.
  SortKey *first = keys.data, *last = first + items.size;
  if (std::is_sorted(first, last, std::greater<>())) {
    std::reverse(first, last);
  } else if (!std::is_sorted(first, last)) {
    keys.size <= kMostForNetwork ? sort_by_network(keys) : sort_by_digits(keys);
    if (keys.size > kMostForNetwork) open_bits = kTieBits;
  }
  for (Size i = 0; i < items.size; ++i) items[i] = keys[i] & ((1 << item_bits) - 1);
  if (open_bits) settle_ties(items, keys, open_bits, less);
}

// Sorts by `value(item)`, which is never NaN, and equal values by the item.
template <class Value>
void sort_by(Span<Index> items, Value value) {
  constexpr bool kIsExact = std::is_same_v<decltype(value(0)), float>;
  sort_by_keys(
      items, [&](Index i) { return make_key(value(i), i); }, kTieBits, kIsExact ? 0 : kTieBits,
      [&](Index a, Index b) { return (value(a) < value(b)) | ((value(a) == value(b)) & (a < b)); });
}

// Sorts rows of `f` by their first column, then by the next, and so on, and at last by the row.
template <class Real>
void sort_rows(Table<const Real> f, Span<Index> rows) {
  int row_bits = 0;
  while (f.rows > Size(1) << row_bits) ++row_bits;
  // A child often keeps its parent's first objective, so the spare bits hold the second.
  Array<SortKey> keys(f.rows);
  with_constant(f.columns, [&](auto m) {
    const std::uint32_t spare = ~0u << row_bits;
    for (Index i = 0; i < Index(f.rows); ++i) {
      const std::uint32_t second = ordinal(f.data[i * m + (m > 1)]) >> (32 - kTieBits);
      keys[i] = make_key(f.data[i * m], (second & spare) | i);
    }
    auto less = [&](Index a, Index b) {
      bool is_less = a < b;
      for (Size k = m - 1; k >= 0; --k)
        is_less = (f[a][k] < f[b][k]) | ((f[a][k] == f[b][k]) & is_less);
      return is_less;
    };
    const int open_bits = Format<Real>::kSingle ? maximum(row_bits, 1) : kTieBits;
    sort_by_keys(rows, [&](Index i) { return keys[i]; }, row_bits, open_bits, less);
  });
}

// Sorts some of the first `count` whole numbers.
inline void sort_indices(Span<Index> items, Size count) {
  Array<bool> is_item(count, false);
  for (Index i : items) is_item[i] = true;
  const auto sorted = find_indices(count, [&](Index i) { return is_item[i]; });
  std::copy_n(sorted.data, items.size, items.data);
}

}  // namespace moga
