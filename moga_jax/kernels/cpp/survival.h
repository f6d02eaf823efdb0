// Choosing the next population from a pool. `survival/truncation.py` defines it.
#pragma once

#include "crowding.h"
#include "fronts.h"
#include "pruning.h"

namespace moga {

// Writes `f`, adjusted for rounding noise as in `survival/rounding.py`, to `discounted`. The old
// front is among the last rows.
template <class Real, class Count>
void discount(const Real* f, Size rows, Count m, Span<const Index> old_ranks,
              Span<const Index> goes_negative, Real* discounted) {
  Array<Real> loss(rows, 0), penalty(m), front(old_ranks.size);
  Matrix<Real> columns(m, rows);
#pragma omp simd
  for (Size i = 0; i < rows; ++i) {
    for (Size k = 0; k < m; ++k) columns[k][i] = f[i * m + k];
  }
  for (Size k = 0; k < m; ++k) {
    const Span<Real> column = columns.row(k);
    const auto whole = goes_negative[k] ? Extent<Real>() : find_extent<Real>(column);
    const bool noisy = Discount<Real>::is_noisy(whole);
    if (noisy) {
      for (Real& value : column) value = (value < 0) & finite(value) ? 0 : value;
    }
    const Real* last = column.end() - front.size;
    for (Size i = 0; i < front.size; ++i) {
      const Real value = last[i];
      front[i] = old_ranks[i] == 1 ? value : kNaN<Real>;
    }
    const Real share = Discount<Real>::share(noisy, m);
    const auto range = find_full_range<Real>(front);
    const auto usual = share > 0 ? find_robust_range<Real>(front, m) : range;
    penalty[k] = Discount<Real>::penalty(share, usual);
    if (!(range.high > range.low)) continue;
#pragma omp simd
    for (Size i = 0; i < rows; ++i) loss[i] += Discount<Real>::loss(column[i], range);
  }
#pragma omp simd
  for (Size i = 0; i < rows; ++i) {
    for (Size k = 0; k < m; ++k)
      discounted[i * m + k] = Discount<Real>::add_penalty(columns[k][i], penalty[k], loss[i]);
  }
}

// Controlled elitism, as in `survival/elitism.py`. Both `supply` and the answer are running totals
// over ranks 0, 1, 2, ...: of the usable members, and of their slots.
template <class Real>
Array<Index> allocate_slots(Span<const Index> supply, Index size, Real fraction) {
  const Size worst = supply.size - 1;
  Array<Index> placed(supply.size), unplaced(supply.size, 0);
  if (!(fraction < 1 && supply[worst] > size)) {
    for (Size r = 0; r <= worst; ++r) placed[r] = minimum(supply[r], size);
    return placed;
  }
  const Quotas<Real> quotas(fraction, size, worst);
  for (Size r = 1; r <= worst; ++r)
    unplaced[r] = maximum(unplaced[r - 1], supply[r] - quotas.up_to(r));
  const Index free = size - (supply[worst] - unplaced[worst]);
  placed[0] = 0;
  for (Size r = 1; r <= worst; ++r) {
    placed[r] = count_slots_up_to(supply[r], unplaced[r], unplaced[1], unplaced[worst], free);
  }
  return placed;
}

template <class Real>
struct Pool {
  Table<const Real> f;
  Span<const Real> violation;
  Table<const Real> space;
  Span<const Real> measured;
  Real fraction;
  bool iterative, by_volume;
};

// Prunes the `excess` most crowded members of a front, by the density estimate that suits it.
template <class Real>
void prune_front(const Pool<Real>& pool, Span<Index> members, Size excess, Span<Real> distance) {
  constexpr Size kManyObjectives = 4;
  const auto values = pool.space ? pool.space : pool.f;
  const bool is_curve = !pool.space && values.columns == 2;
  const bool shifted =
      !pool.space && !is_curve && (pool.by_volume || values.columns >= kManyObjectives);
  if (!is_curve) sort_indices(members, values.rows);
  const auto points = take_columns<Real>(values, members);
  if (!shifted) mark_extremes<Real>(values, points, members, distance);
  scale_to_cube<Real>(points, !pool.space && (!is_curve || pool.by_volume));
  if (shifted) mark_corners<Real>(points, members, distance);
  auto prune_by = [&](auto measure) { prune(std::move(measure), members, excess, distance); };
  if (is_curve && pool.by_volume) return prune_by(AlongCurve<Real, true>(points));
  if (is_curve) return prune_by(AlongCurve<Real, false>(points));
  if (shifted && values.columns == 3 && values.rows <= ByBoxes<Real>::kMostMembers)
    return prune_by(ByBoxes<Real>(points, values.rows));
  prune_by(ByNearest<Real>(points, members, values.rows, shifted));
}

// Returns the usable members, rank after rank, and the running total of their number.
template <class Real>
std::pair<Array<Index>, Array<Index>> group_by_rank(const Ranking<Real>& ranking) {
  if (ranking.is_one_front) {
    Array<Index> supply(2, 0), members(ranking.order.size);
    supply[1] = std::copy(ranking.order.begin(), ranking.order.end(), members.data) - members.data;
    return {std::move(members), std::move(supply)};
  }
  const Index* rank = ranking.rank.data;
  auto members =
      find_indices(ranking.order.size, [&](Index i) { return ranking.usable[ranking.order[i]]; });
  Index worst = 0;
  for (Index& i : members) i = ranking.order[i], worst = maximum(worst, rank[i]);
  // A counting sort. Most members are in the first rank, whose count stays in a register.
  Array<Index> supply(worst + 2, 0), sorted(members.size + 1);
  Index firsts = 0;
  keep_if(members,
          [&](Index i) { return sorted[firsts] = i, firsts += rank[i] == 1, rank[i] > 1; });
  for (Index i : members) ++supply[rank[i]];
  Index total = supply[1] = firsts;
  supply.size = worst + 1;
  for (Size r = 2; r <= worst; ++r) total += std::exchange(supply[r], total);
  for (Index i : members) sorted[supply[rank[i]]++] = i;
  return {std::move(sorted), std::move(supply)};
}

// Fills `kept`, best first, and sets the `distance` of those members, which is 0 so far.
template <class Real>
void truncate(const Pool<Real>& pool, const Ranking<Real>& ranking, Span<Index> kept,
              Span<Real> distance) {
  const auto [members, supply] = group_by_rank(ranking);
  const auto placed = allocate_slots<Real>(supply, kept.size, pool.fraction);
  bool may_prune = pool.iterative && (pool.space || pool.f.columns > 1);
  for (Size r = 1; r < supply.size; ++r) {
    const Span<Index> front = members.part(supply[r - 1], supply[r]);
    const Size slots = placed[r] - placed[r - 1];
    if (!slots) continue;
    if (pool.measured) {
      for (Index i : front) distance[i] = maximum(-kInf<Real>, pool.measured[i]);
    } else if (may_prune && front.size > slots && ranking.infeasibility[front[0]] == 0) {
      prune_front(pool, front, front.size - slots, distance);
      may_prune = false;
    } else {
      crowd(pool.space ? pool.space : pool.f, front, distance);
    }
    // Sorting those that pruning has dropped would be a waste.
    Span<Index> best = front;
    if (!pool.measured) keep_if(best, [&](Index i) { return distance[i] >= 0; });
    sort_by(best, [&](Index i) { return -distance[i]; });
    std::copy_n(best.data, slots, &kept[placed[r - 1]]);
  }
  const Size filled = placed[placed.size - 1];
  if (filled == kept.size) return;
  auto spare = find_indices(distance.size, [&](Index i) { return !ranking.usable[i]; });
  sort_by(spare, [&](Index i) { return ranking.rank[i]; });
  std::copy_n(spare.data, kept.size - filled, &kept[filled]);
}

// Copies the given rows of a table.
template <class Real>
void gather(Table<const Real> from, Span<const Index> rows, Table<Real> to) {
  if (!from.columns) return;
  in_blocks(rows.size, 1024, rows.size * from.columns, [&](Size start, Size stop) {
    with_constant(from.columns, [&](auto columns) {
      for (Size i = start; i < stop; ++i) copy_row(from[rows[i]], columns, to[i]);
    });
  });
}

template <class Real>
void survive(Arguments& arguments, Results& results) {
  const auto f = arguments.table<Real>();
  Pool<Real> pool{f,
                  arguments.optional_vector<Real>(f.rows),
                  arguments.optional_table<Real>(f.rows),
                  arguments.optional_vector<Real>(f.rows),
                  arguments.scalar<Real>(),
                  read_setting("iterative") != 0,
                  read_setting("by_volume") != 0};
  const auto old_ranks = arguments.optional_vector<Index>(kAny);
  const auto goes_negative = arguments.optional_vector<Index>(f.columns);
  const auto kept = results.vector<Index>(), rank = results.vector<Index>(kept.size);
  const auto distance = results.vector<Real>(kept.size);
  require(f.columns > 0 && (!pool.space || pool.space.columns > 0), "a table has no column");
  require(kept.size > 0 && maximum(kept.size, old_ranks.size) <= f.rows,
          "the size does not fit the pool");

  Matrix<Real> space(pool.space.rows, pool.space.columns);
  for (Size i = 0; i < space.flat().size; ++i)
    space.data[i] = minimum(kInf<Real>, pool.space.data[i]);
  if (pool.space) pool.space = space;  // without NaN, which has no order
  Matrix<Real> discounted(old_ranks && goes_negative && f.columns > 1 ? f.rows : 0, f.columns);
  if (discounted.rows) {
    with_constant(f.columns, [&](auto m) {
      discount(f.data, f.rows, m, old_ranks, goes_negative, discounted.data);
    });
    pool.f = discounted;
  }
  // Once the population is one front, the next is likely to be.
  const bool is_likely = pool.fraction >= 1 && old_ranks.size && old_ranks[old_ranks.size - 1] == 1;
  const Ranking<Real> ranking(pool.f, pool.violation, pool.space,
                              is_likely ? kept.size : f.rows + 1);
  Array<Real> distances(f.rows, 0);
  truncate(pool, ranking, kept, distances);

  const auto violation = results.vector<Real>(kept.size);
  for (Size i = 0; i < kept.size; ++i) {
    const Index row = kept[i];
    rank[i] = ranking.rank[row], distance[i] = distances[row];
    violation[i] = pool.violation ? pool.violation[row] : 0;
    if (ranking.infeasibility[row] == kInf<Real>) violation[i] = kInf<Real>;
  }
  while (arguments.any_left()) {
    const auto table = arguments.table<Real>(f.rows);
    gather(table, kept, results.table<Real>(kept.size, table.columns));
  }
}

}  // namespace moga
