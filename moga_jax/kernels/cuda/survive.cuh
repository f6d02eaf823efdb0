// Choosing the next population from a pool, with a thread for each member. `survival/truncation.py`
// defines it. Where a run has several blocks, each makes the choice and copies a share of the rows.
#pragma once

#include "pruning.cuh"

// `truncation.Selection`.
struct Selection {
  Out<int> rows, rank;
  Out<Real> distance, violation;
  List<Out<Real>> tables;
};

// Prunes the best feasible rank that has slots, but too few, and returns this member's distance.
Real prune_overfull_front(const Member& member, const Ranked& ranked, Slots slots,
                          Crowding crowding) {
  const int excess = (ranked.end - ranked.start) - (slots.limit - slots.first);
  const bool is_cut = ranked.usable && ranked.feasible && excess > 0 && slots.limit > slots.first;
  const unsigned own = is_cut ? ranked.rank * kPool + excess : ~0u, best = min_in_block(own);
  if (best == ~0u) return crowding.distance;
  auto by = [&](auto measure) {
    return prune(measure, member, own == best, best % kPool, crowding.distance);
  };
  if (kAlongCurve) return by(AlongCurve(crowding.position));
  return kByBoxes ? by(ByBoxes()) : by(ByNearest(kShifted));
}

void survive(Criteria criteria, List<In<Real>> tables, Selection chosen) {
  const Member member(criteria);
  const Ranked ranked = rank_pool(criteria, member);
  const Slots slots = allocate_slots(ranked, *criteria.fraction);
  Real distance = ranked.usable ? maximum(-kInfinity, member.entry(criteria.measured)) : 0;
  if (!criteria.measured) {
    const Crowding crowding = crowd(member, ranked);
    distance = kPrunes ? prune_overfull_front(member, ranked, slots, crowding) : crowding.distance;
  }

  __shared__ short source[kSize];  // the member in each row
  const int row = slots.first + ranked.position_after(compare(-distance).before()) - ranked.start;
  if (row < slots.limit) {
    source[row] = thread_id();
    if (part() == 0) {
      chosen.rows[row] = thread_id(), chosen.rank[row] = ranked.rank,
      chosen.distance[row] = distance;
      chosen.violation[row] = member.has_failed ? kInfinity : member.entry(criteria.violation);
    }
  }
  __syncthreads();
#pragma unroll
  for (int t = 0; t < int(tables.size()); ++t) {
    const In<Real> from = tables.begin()[t];
    const Out<Real> to = chosen.tables.begin()[t];
    for_each_entry(to.size(),
                   [&](unsigned i) { to[i] = from(source[i / to.columns], i % to.columns); });
  }
}
