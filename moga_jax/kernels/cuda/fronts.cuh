// Ranks, crowding and controlled elitism. The files of those names in `survival/` define them.
#pragma once

#include "pool.cuh"

// One member's part of `truncation.Fronts`.
struct Ranked {
  int rank;
  bool usable, feasible;
  Set group;       // the usable members of its rank, or else the others of its rank
  int start, end;  // the group's positions

  // Its position in the order by group, and within that after the members `before` it.
  int position_after(Set before) const { return start + (before & group).count(); }
};

// Ranking finds each member's position by each key, and crowding needs it again. It is kept where
// shared memory allows.
constexpr bool kKeepsOrders = kKeys * kWarps * kThreads <= 5000;

unsigned& kept_order(int k, int warp) {
  __shared__ unsigned words[kKeepsOrders ? kKeys : 1][kKeepsOrders ? kWarps : 1][kThreads];
  return words[k][warp][thread_id()];
}

// Finds the members that are no worse in any of `count` values, and those that are better in one.
template <class Value>
Comparison compare_all(int count, Value value, bool are_keys) {
  Comparison all{Set{}, ~Set{}};
#pragma unroll 1
  for (int k = 0; k < count; ++k) {
    const Comparison one = compare(value(k));
    all = {all.less | one.less, all.at_most & one.at_most};
    if (!(kKeepsOrders && are_keys)) continue;
    const Set before = one.before();
#pragma unroll
    for (int w = 0; w < kWarps; ++w) kept_order(k, w) = before.words[w];
  }
  return all;
}

// Takes off one front after another, until `enough` of the `counted` members have their rank.
int peel(Set dominators, bool feasible, bool counted, int enough) {
  int rank = feasible;
  Set unranked = collect_set(counted);
  const int spare = maximum(unranked.count() - enough, 0);
  for (int front = 1; unranked.count() > spare; ++front) {
    rank += rank == front && (dominators & unranked).any();
    unranked = collect_set(counted && rank > front);
  }
  return rank;
}

// Returns 1 for the least positive infeasibility, 2 for the next, and so on.
int rank_infeasibility(Real infeasibility) {
  const Comparison others = compare(infeasibility);
  const bool opens_a_level = infeasibility > 0 && !(others.equal() & earlier_threads()).any();
  return 1 + (others.less & collect_set(opens_a_level)).count();
}

Ranked rank_pool(const Criteria& criteria, const Member& member) {
  const Real infeasibility = member.infeasibility();
  const bool feasible = infeasibility == 0;
  const Comparison objectives =
      compare_all(kObjectives, [&](int k) { return member.objective(k); }, !criteria.space);
  const Set twins = criteria.space ? compare_all(
                                         kKeys, [&](int k) { return member.key(k); }, true)
                                         .equal()
                                   : objectives.equal();
  const Set feasible_twins = twins & collect_set(feasible);
  const bool is_copy = feasible && (feasible_twins & earlier_threads()).any();
  const bool usable = !member.has_failed && !is_copy;

  const int enough = *criteria.fraction < 1 ? kPool : kSize;
  int rank = peel(objectives.less & objectives.at_most, feasible, feasible && usable, enough);
  const int worst = max_in_block(feasible && usable ? rank : 0);
  const bool has_levels = criteria.violation && any_in_block(!feasible && !member.has_failed);
  const int level = has_levels ? rank_infeasibility(infeasibility) : 1;
  if (!feasible) rank = worst + level;
  const Comparison groups = compare(usable ? rank : rank + kPool);
  return {rank, usable, feasible, groups.equal(), groups.less.count(), groups.at_most.count()};
}

struct Crowding {
  Real distance;
  int position;  // by the first key
};

// Returns this member's crowding distance within its rank.
Crowding crowd(const Member& member, const Ranked& ranked) {
  Crowding found{0, 0};
  const int first = ranked.start, last = ranked.end - 1;
#pragma unroll 1
  for (int k = 0; k < kKeys; ++k) {
    const Real value = member.key(k);
    const Set before = kKeepsOrders ? Set::by_warp([&](int w) { return kept_order(k, w); })
                                    : compare(value).before();
    const int position = ranked.position_after(before);
    if (k == 0) found.position = position;
    const Real* const halves = put_in_order(value / 2, position);
    if (!ranked.usable || halves[first] == halves[last]) continue;
    if (position == first || position == last) {
      found.distance = kInfinity;
    } else if (const Real gap = halves[position + 1] - halves[position - 1]; gap > 0) {
      int low = first, high = last;  // of the finite values
      while (low < last && !finite(halves[low])) ++low;
      while (high > low && !finite(halves[high])) --high;
      found.distance += gap / maximum<Real>(0, halves[high] - halves[low]);
    }
  }
  if (ranked.usable && first == last) found.distance = kInfinity;
  return found;
}

// Where the slots of a member's rank start and end in the next population.
struct Slots {
  int first, limit;
};

Slots allocate_slots(const Ranked& ranked, Real fraction) {
  const int available = count_in_block(ranked.usable);
  if (!(fraction < 1 && available > kSize)) return {ranked.start, minimum(ranked.end, kSize)};

  __shared__ short over_quota[kPool + 1];  // by rank
  const int worst = max_in_block(ranked.usable ? ranked.rank : 0);
  if (ranked.usable && !(ranked.group & earlier_threads()).any()) {
    const int quota = Quotas<Real>(fraction, kSize, worst).up_to(ranked.rank);
    over_quota[ranked.rank] = maximum(ranked.end - quota, 0);
  }
  __syncthreads();
  if (!ranked.usable) return {kSize, kSize};
  int before = 0, own = 0, all = 0;  // the members without a slot, up to three ranks
  for (int rank = 1; rank <= worst; ++rank) {
    all = maximum<int>(all, over_quota[rank]);
    if (rank < ranked.rank) before = all;
    if (rank == ranked.rank) own = all;
  }
  auto count_slots = [&](int supply, int unplaced) {
    return count_slots_up_to(supply, unplaced, over_quota[1], all, kSize - (available - all));
  };
  return {ranked.rank == 1 ? 0 : count_slots(ranked.start, before), count_slots(ranked.end, own)};
}
