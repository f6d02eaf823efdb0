// Iterative pruning, in the rounds that `survival/pruning.py` explains.
#pragma once

#include "density.cuh"
#include "fronts.cuh"

// Gives the measure the members' points in the unit cube. With `kShifted`, the members nearest to
// the axes become the extremes, as in `thinning.mark_corners`.
template <class Measure>
Real normalise_front(Measure& measure, const Member& member, bool on_front, Real distance) {
  __shared__ Range<Real> ranges[kKeys];
  Real squares = 0;
#pragma unroll 1
  for (int k = 0; k < kKeys; ++k) {
    const Real value = member.key(k), counted = on_front ? value : kNaN<Real>;
    const Range<Real> whole = find_full_range(counted);
    const Range<Real> range = kRobust ? find_robust_range(counted, whole, kKeys) : whole;
    const Real coordinate = range.normalise(value);
    measure.set_coordinate(k, coordinate);
    squares += coordinate * coordinate;
    if (kShifted && thread_id() == 0) ranges[k] = range;
  }
  if (!kShifted) return distance;
  __syncthreads();
  bool is_corner = false;
#pragma unroll 1
  for (int k = 0; k < kKeys; ++k) {
    const Real coordinate = ranges[k].normalise(member.key(k));
    const Real aside = squares - Real(1 - 1e-3) * (coordinate * coordinate);
    is_corner |= argmin(on_front ? aside : kInfinity) == thread_id();
  }
  return !on_front ? distance : is_corner ? kInfinity : minimum<Real>(distance, 1);
}

// Returns -1 for the `excess` of the front that are removed, and the new distance for the others.
template <class Measure>
Real prune(Measure measure, const Member& member, bool on_front, int excess, Real distance) {
  constexpr int kMostRounds = 100;
  __shared__ short position_of[kThreads];  // from the most crowded member on
  __shared__ bool has_gone[kThreads];
  distance = normalise_front(measure, member, on_front, distance);
  const bool movable = on_front && distance < kInfinity;
  bool alive = on_front, stale = movable;
  Real crowding = kInfinity;

  for (int round = 1; excess > 0; ++round) {
    measure.measure(alive, stale);
    crowding = alive && movable ? measure.crowding : kInfinity;
    const int position = position_of[thread_id()] = compare(crowding).before().count();
    __syncthreads();
    bool tightest = crowding < kInfinity;
    for (int neighbour : measure.neighbours) tightest &= position < position_of[neighbour];
    int reach = excess;
    if (Measure::kLooksAhead) {
      const int wide = excess + (3 * excess >> 2) + 1;
      if (count_in_block(tightest && position < wide) <= excess) reach = wide;
    }
    const bool goes = tightest && position < reach;
    alive &= !goes;
    has_gone[thread_id()] = !alive;
    const int gone = count_in_block(goes);
    const bool gives_up = gone == 0 || (round == kMostRounds && kPool > 2 * kMostRounds);
    excess = gives_up ? 0 : excess - gone;
    stale = false;
    for (int neighbour : measure.neighbours) stale |= alive && movable && has_gone[neighbour];
  }
  return alive ? crowding : on_front ? -1 : distance;
}
