// Sorting members, mostly without branches, which a processor would mispredict half of the time.
#pragma once

#include <utility>

#include "lanes.h"

namespace moga {

// A whole number in the order of `value` in float32. Adding 0 turns -0 into 0.
inline std::uint32_t ordinal(float value) {
  const auto word = bits_as<std::uint32_t>(value + 0.0f);
  return word ^ (-(word >> 31) | 0x80000000u);
}

// Each item goes to the place that the number of smaller ones gives. Its present place, in the
// lowest bits of its last word, makes the items distinct. It leaves `words` equal only where the
// order is still open.
constexpr int kPlaceBits = 9;
constexpr Size kMostCounted = 400;

template <bool kTwoKeys>
void sort_by_counting(Span<Index> items, Span<std::uint32_t> words, const std::uint32_t* seconds) {
  constexpr Size kWidth = kLanes<Index>, kRoom = kMostCounted + 2 * kWidth;
  const Index count = items.size;
  Index first[kRoom], last[kRoom], places[kRoom], before[kRoom];
  for (Index i = 0; i < count; ++i) {
    first[i] = words[i] ^ 0x80000000u;
    last[i] = ((kTwoKeys ? seconds : words.data)[i] >> kPlaceBits << kPlaceBits | i) ^ 0x80000000u;
    before[i] = items[i];
  }
  for (Index* keys : {first, last}) std::fill_n(keys + count, 2 * kWidth, 0);
  // -1 in each lane whose item comes after item `j`.
  auto after = [&](Size j, Size at) -> Lanes<Index> {
    const Lanes<Index> by_last = last[j] < load(last + at);
    return kTwoKeys ? first[j] < load(first + at) - by_last : by_last;
  };
  for (Size at = 0; at < count; at += 2 * kWidth) {
    Lanes<Index> some{}, more{};
#pragma GCC unroll 2
    for (Size j = 0; j < count; ++j) some -= after(j, at), more -= after(j, at + kWidth);
    store(places + at, some), store(places + at + kWidth, more);
  }
  for (Size i = 0; i < count; ++i) {
    items[places[i]] = before[i];
    words[places[i]] = (last[i] >> kPlaceBits) + std::uint32_t(first[i]) * kTwoKeys * 0x9E3779B1u;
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

// The sorts above see only leading bits. This settles the stretches that they left open.
template <class Less>
void settle(Span<Index> items, Span<const std::uint32_t> words, Less less) {
  Size stop = 0;
  for (Index start : indices(items.size - 1, [&](Index i) { return words[i] == words[i + 1]; })) {
    if (start < stop) continue;
    for (stop = start + 2; stop < items.size && words[stop] == words[start];) ++stop;
    const auto open = items.part(start, stop);
    if (!std::is_sorted(open.begin(), open.end(), less)) std::sort(open.begin(), open.end(), less);
  }
}

// Sort by `key(item)`, which is never NaN, and equal keys by the item.
template <class Key>
void sort_by(Span<Index> items, Key key) {
  auto less = [&](Index a, Index b) { return key(a) < key(b) || (key(a) == key(b) && a < b); };
  // On a front of two objectives, one order is the reverse of the other.
  if (std::is_sorted(items.begin(), items.end(), less)) return;
  std::reverse(items.begin(), items.end());
  if (std::is_sorted(items.begin(), items.end(), less)) return;

  Array<std::uint32_t> words(items.size);
  for (Size i = 0; i < items.size; ++i) words[i] = ordinal(key(items[i]));
  if (items.size <= kMostCounted) {
    sort_by_counting<false>(items, words, nullptr);
  } else {
    sort_by_digits(items, words);
  }
  settle(items, words, less);
}

// Sort rows of `f` by their first column, then by the next, and so on, and at last by the row.
template <class Real>
void sort_rows(Table<const Real> f, Span<Index> rows) {
  Array<std::uint32_t> words(rows.size), seconds(rows.size);
  for (Size i = 0; i < rows.size; ++i) words[i] = ordinal(f[rows[i]][0]);
  if (rows.size > kMostCounted) {
    sort_by_digits(rows, words);
  } else if (Format<Real>::kSingle && f.columns > 1) {  // a child often keeps its parent's first
    for (Size i = 0; i < rows.size; ++i) seconds[i] = ordinal(f[rows[i]][1]);
    sort_by_counting<true>(rows, words, seconds.data);
  } else {
    sort_by_counting<false>(rows, words, nullptr);
  }
  settle(rows, words, [&](Index a, Index b) {
    const auto [own, other] = std::mismatch(f[a], f[a + 1], f[b]);
    return own == f[a + 1] ? a < b : *own < *other;
  });
}

}  // namespace moga
