// Iterative thinning, in the rounds that `ranking/thinning.py` explains.
#pragma once

#include "room.h"

namespace moga {

// The least number in [0, high] at which the rising `count(number)` reaches `wanted`, or any at
// which it is exactly that. Counting vectorises, so this beats a partial sort.
template <class Whole, class Count>
std::pair<Whole, Size> reaching(Whole high, Size wanted, Count count) {
  for (Whole low = 0; low < high;) {
    const Whole middle = low + (high - low) / 2;
    const Size found = count(middle);
    if (found == wanted) return {middle, found};
    found > wanted ? high = middle : low = middle + 1;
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

  // The bound that just takes in the `wanted` most crowded.
  static Crowded bound(Span<const Real> room, Span<const Index> members, Size wanted) {
    using Word = typename Format<Real>::Word;
    const auto [word, count] = reaching(bits_as<Word>(kInf<Real>), wanted, [&](Word limit) {
      Word found = 0;
      for (Real own : room) found += own <= bits_as<Real>(limit);
      return Size(found);
    });
    const Real value = bits_as<Real>(word);
    if (count <= wanted || value == kInf<Real>) return {value, INT32_MAX};
    const auto last = reaching<Index>(INT32_MAX, wanted, [&](Index limit) {
      Index found = 0;
      for (Size i = 0; i < room.size; ++i)
        found += Crowded{room[i], members[i]} <= Crowded{value, limit};
      return found;
    });
    return {value, last.first};
  }
};

// Sets `distance` to -1 for the `excess` of `members` that go, and renews it for those that stay.
// Those whose distance is infinite never go.
template <class Real, class Measure>
void thin(Measure measure, Span<const Index> members, Size excess, Span<Real> distance) {
  constexpr int kMostRounds = 100;
  const Size count = members.size;
  Array<bool> alive(count, true);
  Array<Real> room(count, kInf<Real>);
  Matrix<Index> neighbours(count, Measure::kNeighbours);
  auto movable = indices(count, [&](Index i) { return distance[members[i]] < kInf<Real>; });
  auto stale = indices(count, [&](Index i) { return distance[members[i]] < kInf<Real>; });
  auto tightest = Array<Index>::with_room(count);
  auto crowded = [&](Index i) { return Crowded<Real>{room[i], members[i]}; };

  for (int round = 1; excess > 0; ++round) {
    measure.measure(alive, stale, room, neighbours);
    const Size wide = Measure::kLooksAhead ? excess + (3 * excess >> 2) + 1 : excess;
    auto bound = Crowded<Real>::bound(room, members, wide);
    tightest.size = 0;
    for (Index i : movable) tightest.push(i, crowded(i) <= bound);
    keep_if(tightest, [&](Index i) {
      bool least_room = true;
      for (Size k = 0; k < Measure::kNeighbours; ++k) {
        least_room &= !(crowded(neighbours[i][k]) <= crowded(i));
      }
      return least_room;
    });
    if (tightest.size > excess) {
      bound = Crowded<Real>::bound(room, members, excess);
      keep_if(tightest, [&](Index i) { return crowded(i) <= bound; });
    }
    for (Index i : tightest) alive[i] = false, room[i] = kInf<Real>;
    excess -= tightest.size;
    if (!tightest.size || (round == kMostRounds && distance.size > 2 * kMostRounds)) break;

    keep_if(movable, [&](Index i) { return alive[i]; });
    stale.size = 0;
    for (Index i : movable) {
      bool whole = true;
      for (Size k = 0; k < Measure::kNeighbours; ++k) whole &= alive[neighbours[i][k]];
      stale.push(i, !whole);
    }
  }
  for (Size i = 0; i < count; ++i) distance[members[i]] = alive[i] ? room[i] : -1;
}

}  // namespace moga
