// Sorting members, mostly without branches, which a processor would mispredict half of the time.
#pragma once

#include <functional>
#include <utility>

#include "lanes.h"

namespace moga {

// A whole number in the order of `value` in float32. Adding 0 turns -0 into 0.
inline std::uint32_t ordinal(float value) {
  const auto word = bits_as<std::uint32_t>(value + 0.0f);
  return word ^ (-(word >> 31) | 0x80000000u);
}

// Each item goes to the place that the number of smaller words gives. Its present place, in the
// lowest bits, makes the words distinct.
constexpr int kPlaceBits = 9;
constexpr Size kMostCounted = 400;

inline void sort_by_counting(Span<Index> items, Span<std::uint32_t> words) {
  Index keys[kMostCounted + 16], places[kMostCounted + 16], before[kMostCounted];
  for (Index i = 0; i < items.size; ++i) {
    keys[i] = bits_as<Index>((words[i] >> kPlaceBits << kPlaceBits | i) ^ 0x80000000u);
    before[i] = items[i];
  }
  std::fill(keys + items.size, keys + in_whole_lanes<Index>(items.size), 0);
  for (Size start = 0; start < items.size; start += kLanes<Index>) {
    Lanes<Index> own = load(keys + start), smaller{};
#pragma GCC unroll 4
    for (Size j = 0; j < items.size; ++j) smaller -= keys[j] < own;
    store(places + start, smaller);
  }
  for (Size i = 0; i < items.size; ++i) {
    items[places[i]] = before[i];
    words[places[i]] = keys[i] >> kPlaceBits;
  }
}

inline void sort_by_digits(Span<Index> items, Span<std::uint32_t> words) {
  constexpr int kBits = 11, kDigits = 3, kMask = (1 << kBits) - 1;
  Array<std::uint64_t> from(items.size), to(items.size);
  Index starts[kDigits][kMask + 1] = {};
  for (Size i = 0; i < items.size; ++i) {
    from[i] = std::uint64_t(items[i]) << 33 | words[i];
    for (int digit = 0; digit < kDigits; ++digit)
      ++starts[digit][words[i] >> digit * kBits & kMask];
  }
  for (int digit = 0; digit < kDigits; ++digit) {
    Index total = 0;
    for (Index& start : starts[digit]) total += std::exchange(start, total);
    for (auto entry : from) to[starts[digit][entry >> digit * kBits & kMask]++] = entry;
    std::swap(from, to);
  }
  for (Size i = 0; i < items.size; ++i) items[i] = from[i] >> 33, words[i] = from[i];
}

// Sort by `key(item)`, which is never NaN, and equal keys by `before(a, b)`.
template <class Key, class Before = std::less<Index>>
void sort_by(Span<Index> items, Key key, Before before = {}) {
  auto less = [&](Index a, Index b) {
    return key(a) < key(b) || (key(a) == key(b) && before(a, b));
  };
  // On a front of two objectives, one order is the reverse of the other.
  if (std::is_sorted(items.begin(), items.end(), less)) return;
  std::reverse(items.begin(), items.end());
  if (std::is_sorted(items.begin(), items.end(), less)) return;

  Array<std::uint32_t> words(items.size);
  for (Size i = 0; i < items.size; ++i) words[i] = ordinal(key(items[i]));
  (items.size <= kMostCounted ? sort_by_counting : sort_by_digits)(items, words);
  // Those saw only the leading bits.
  for (Size start = 0, stop; start < items.size; start = stop) {
    for (stop = start + 1; stop < items.size && words[stop] == words[start];) ++stop;
    if (stop - start > 1) std::sort(&items[start], items.begin() + stop, less);
  }
}

}  // namespace moga
