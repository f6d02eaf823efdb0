// Iterative thinning, in the rounds that `ranking/thinning.py` explains.
#pragma once

#include "room.h"

namespace moga {

// The least number in [low, high] at which the rising `count(number)` reaches `wanted`, or any at
// which it is exactly that. Counting vectorises, so this beats a partial sort.
template <class Whole, class Count>
std::pair<Whole, Size> reaching(Whole low, Whole high, Size wanted, Count count) {
  while (low < high) {
    const Whole middle = low + (high - low) / 2;
    const Size found = count(middle);
    if (found == wanted) return {middle, found};
    const Whole is_past = -Whole(found > wanted);  // all ones, since a branch would be mispredicted
    high ^= (high ^ middle) & is_past, low ^= (low ^ (middle + 1)) & ~is_past;
  }
  return {high, count(high)};
}

// Members compare by their room, and then by their index.
template <class Real>
struct Crowded {
  Real room;
  Index member;

  bool operator<=(Crowded other) const {
    return (room < other.room) | ((room == other.room) & (member <= other.member));
  }

  // The bound that just takes in the `wanted` most crowded. `room` fills whole vectors.
  static Crowded bound(Span<const Real> room, Span<const Index> members, Size wanted) {
    using Word = typename Format<Real>::Word;
    const auto [low, high] = extent_of(room);
    if (!(low <= high)) return {0, -1};
    const auto [word, count] =
        reaching(bits_as<Word>(low + 0), bits_as<Word>(high + 0), wanted,
                 [&](Word limit) { return count_at_most(room, bits_as<Real>(limit)); });
    const Real value = bits_as<Real>(word);
    if (count <= wanted) return {value, INT32_MAX};
    auto tied = indices_at_most(room, value);
    keep_if(tied, [&](Index i) { return room[i] == value; });
    for (Index& i : tied) i = members[i];
    Index* last = tied.end() - 1 - (count - wanted);
    std::nth_element(tied.begin(), last, tied.end());
    return {value, *last};
  }
};

// Sets `distance` to -1 for the `excess` of `members` that go, and renews it for those that stay.
// Those whose distance is infinite never go.
template <class Real, class Measure>
void thin(Measure measure, Span<const Index> members, Size excess, Span<Real> distance) {
  constexpr int kMostRounds = 100;
  const Size count = members.size;
  Array<bool> alive(count, true);
  Array<Real> room(in_whole_lanes<Real>(count), kInf<Real>);  // inf for those that cannot go
  Matrix<Index> neighbours(Measure::kNeighbours, count);
  auto stale = indices(count, [](Index) { return true; }),
       dropped = Array<Index>::with_room(excess);
  auto crowded = [&](Index i) { return Crowded<Real>{room[i], members[i]}; };

  measure.measure(alive, stale, room, neighbours);
  for (Size i = 0; i < count; ++i) {
    if (distance[members[i]] == kInf<Real>) room[i] = kInf<Real>;
  }
  for (int round = 1;; ++round) {
    const Size wide = Measure::kLooksAhead ? excess + (3 * excess >> 2) + 1 : excess;
    auto bound = Crowded<Real>::bound(room, members, wide);
    auto tightest = indices_at_most<Real>(room, bound.room);
    keep_if(tightest, [&](Index i) {
      bool goes = crowded(i) <= bound;
      for (Size k = 0; k < Measure::kNeighbours; ++k)
        goes &= !(crowded(neighbours[k][i]) <= crowded(i));
      return goes;
    });
    if (tightest.size > excess) {
      bound = Crowded<Real>::bound(room, members, excess);
      keep_if(tightest, [&](Index i) { return crowded(i) <= bound; });
    }
    for (Index i : tightest) alive[i] = false, room[i] = kInf<Real>, dropped.push(i);
    excess -= tightest.size;
    if (!excess || !tightest.size || (round == kMostRounds && distance.size > 2 * kMostRounds))
      break;

    stale.size = 0;
    if constexpr (Measure::kIsMutual) {
      for (Index i : tightest) {
        for (Index other : {neighbours[0][i], neighbours[1][i]})
          stale.push(other, room[other] < kInf<Real>);
      }
    } else {
      for (Index i = 0; i < count; ++i) {
        bool whole = true;
        for (Size k = 0; k < Measure::kNeighbours; ++k) whole &= alive[neighbours[k][i]];
        stale.push(i, !whole & (room[i] < kInf<Real>));
      }
    }
    measure.measure(alive, stale, room, neighbours);
  }
  for (Index i : dropped) room[i] = -1;
  for (Size i = 0; i < count; ++i) distance[members[i]] = room[i];
}

}  // namespace moga
