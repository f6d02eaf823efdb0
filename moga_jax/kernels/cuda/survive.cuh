// Choosing the next population from a pool, with a thread for each member. `ranking/survival.py`
// defines it. Where a run has several blocks, each makes the choice and copies a share of the rows.
#pragma once

#include "thinning.cuh"

// `ranking.survival.Chosen`.
struct Chosen {
  Out<int> rows, rank;
  Out<Real> distance, violation;
  List<Out<Real>> tables;
};

// Thins the best feasible rank that has places, but too few.
Real thin_cut_front(const Member& member, const Ranked& ranked, Places places, Crowding crowding) {
  const int excess = (ranked.end - ranked.start) - (places.limit - places.first);
  const bool is_cut = ranked.usable && ranked.feasible && excess > 0 && places.limit > places.first;
  const unsigned own = is_cut ? ranked.rank * kPool + excess : ~0u, best = least_in_block(own);
  if (best == ~0u) return crowding.distance;
  auto by = [&](auto measure) {
    return thin(measure, member, own == best, best % kPool, crowding.distance);
  };
  if (kAlongCurve) return by(AlongCurve(crowding.place));
  return kByBoxes ? by(ByBoxes()) : by(ByNearest(kShifted));
}

void survive(Criteria criteria, List<In<Real>> tables, Chosen chosen) {
  const Member member(criteria);
  const Ranked ranked = rank_pool(criteria, member);
  const Places places = share_places(ranked, *criteria.fraction);
  Real distance = ranked.usable ? most(-kInfinity, member.entry(criteria.measured)) : 0;
  if (!criteria.measured) {
    const Crowding crowding = crowd(member, ranked);
    distance = kThins ? thin_cut_front(member, ranked, places, crowding) : crowding.distance;
  }

  __shared__ short source[kSize];  // the member in each row
  const int row = places.first + ranked.place_after(compare(-distance).before()) - ranked.start;
  if (row < places.limit) {
    source[row] = me();
    if (part() == 0) {
      chosen.rows[row] = me(), chosen.rank[row] = ranked.rank, chosen.distance[row] = distance;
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
