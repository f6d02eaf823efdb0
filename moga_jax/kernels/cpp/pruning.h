// Iterative pruning, in the rounds that `survival/pruning.py` explains.
#pragma once

#include "density.h"

namespace moga {

// Finds the least number in [low, high] at which the rising `count(number)` reaches `wanted`, or
// any at which it is exactly that. Counting vectorises, so this beats a partial sort.
template <class Integer, class Count>
std::pair<Integer, Size> bisect_count(Integer low, Integer high, Size wanted, Count count) {
  while (low < high) {
    const Integer middle = low + (high - low) / 2;
    const Size found = count(middle);
    if (found == wanted) return {middle, found};
    const Integer is_past =
        -Integer(found > wanted);  // all ones, since a branch would be mispredicted
    high ^= (high ^ middle) & is_past, low ^= (low ^ (middle + 1)) & ~is_past;
  }
  return {high, count(high)};
}

// Members compare by their crowding distance, and then by their index.
template <class Real>
struct Crowded {
  Real crowding;
  Index member;

  bool operator<=(Crowded other) const {
    return (crowding < other.crowding) | ((crowding == other.crowding) & (member <= other.member));
  }

  // Returns the bound that just takes in the `wanted` most crowded. `crowding` fills whole vectors.
  static Crowded bound(Span<const Real> crowding, Span<const Index> members, Size wanted) {
    using Word = typename Format<Real>::Word;
    const auto [low, high] = find_extent(crowding);
    if (!(low <= high)) return {0, -1};
    const auto [word, count] =
        bisect_count(bits_as<Word>(low + 0), bits_as<Word>(high + 0), wanted,
                     [&](Word limit) { return count_at_most(crowding, bits_as<Real>(limit)); });
    const Real value = bits_as<Real>(word);
    if (count <= wanted) return {value, INT32_MAX};
    auto tied = indices_at_most(crowding, value);
    keep_if(tied, [&](Index i) { return crowding[i] == value; });
    for (Index& i : tied) i = members[i];
    Index* last = tied.end() - 1 - (count - wanted);
    std::nth_element(tied.begin(), last, tied.end());
    return {value, *last};
  }
};

// Sets `distance` to -1 for the `excess` of `members` that go, and renews it for those that stay.
// Those whose distance is infinite never go.
template <class Real, class Measure>
void prune(Measure measure, Span<const Index> members, Size excess, Span<Real> distance) {
  constexpr int kMostRounds = 100;
  const Size count = members.size;
  Array<bool> alive(count, true);
  Array<Real> crowding(pad_to_lanes<Real>(count), kInf<Real>);  // inf for those that cannot go
  Matrix<Index> neighbours(Measure::kNeighbours, count);
  auto stale = find_indices(count, [](Index) { return true; }),
       dropped = Array<Index>::with_capacity(excess);
  auto crowded = [&](Index i) { return Crowded<Real>{crowding[i], members[i]}; };

  measure.measure(alive, stale, crowding, neighbours);
  for (Size i = 0; i < count; ++i) {
    if (distance[members[i]] == kInf<Real>) crowding[i] = kInf<Real>;
  }
  for (int round = 1;; ++round) {
    const Size wide = Measure::kLooksAhead ? excess + (3 * excess >> 2) + 1 : excess;
    auto bound = Crowded<Real>::bound(crowding, members, wide);
    auto tightest = indices_at_most<Real>(crowding, bound.crowding);
    keep_if(tightest, [&](Index i) {
      bool goes = crowded(i) <= bound;
      for (Size k = 0; k < Measure::kNeighbours; ++k)
        goes &= !(crowded(neighbours[k][i]) <= crowded(i));
      return goes;
    });
    if (tightest.size > excess) {
      bound = Crowded<Real>::bound(crowding, members, excess);
      keep_if(tightest, [&](Index i) { return crowded(i) <= bound; });
    }
    for (Index i : tightest) alive[i] = false, crowding[i] = kInf<Real>, dropped.push(i);
    excess -= tightest.size;
    if (!excess || !tightest.size || (round == kMostRounds && distance.size > 2 * kMostRounds))
      break;

    stale.size = 0;
    if constexpr (Measure::kIsMutual) {
      for (Index i : tightest) {
        for (Index other : {neighbours[0][i], neighbours[1][i]})
          stale.push(other, crowding[other] < kInf<Real>);
      }
    } else {
      for (Index i = 0; i < count; ++i) {
        bool whole = true;
        for (Size k = 0; k < Measure::kNeighbours; ++k) whole &= alive[neighbours[k][i]];
        stale.push(i, !whole & (crowding[i] < kInf<Real>));
      }
    }
    measure.measure(alive, stale, crowding, neighbours);
  }
  for (Index i : dropped) crowding[i] = -1;
  for (Size i = 0; i < count; ++i) distance[members[i]] = crowding[i];
}

}  // namespace moga
