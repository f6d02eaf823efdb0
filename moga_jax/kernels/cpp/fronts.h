// Non-dominated sorting under constrained domination.
//
// In lexicographic order, only earlier points can dominate a point, and the first objective need
// not be compared. So one pass ranks all the distinct points.
#pragma once

#include <map>

#include "equal.h"
#include "sorting.h"

namespace moga {

// Distinct points in lexicographic order. One that is not counted gets a rank, but has no effect.
template <class Real>
struct Points {
  Table<const Real> f;
  Array<Index> rows, rank;
  Array<bool> counted;
};

// Ranks points of one or two objectives, where a front's last point decides for all of it (Jensen,
// 2003).
template <class Real>
void rank_by_tails(Points<Real>& points) {
  auto left = find_indices(points.rows.size, [](Index) { return true; });
  auto value = [&](Index i) { return points.f[points.rows[i]][points.f.columns - 1]; };
  // A pass for each front is quickest while the fronts are large.
  Index peeled = 0;
  for (Size before = 0; left.size && (!peeled || 8 * left.size < 7 * before);) {
    Real tail = kNaN<Real>;
    before = left.size, ++peeled;
    keep_if(left, [&](Index i) {
      const bool dominated = tail <= value(i);
      if (points.counted[i]) tail = minimum(value(i), tail);
      points.rank[i] = peeled;
      return dominated;
    });
  }
  auto tails = Array<Real>::with_capacity(left.size);
  for (Index i : left) {
    Size front = 0;
    for (Size rest = tails.size; rest > 0; rest /= 2) {
      front += tails[front + rest / 2] <= value(i) ? rest - rest / 2 : 0;
    }
    points.rank[i] = peeled + front + 1;
    if (points.counted[i]) tails[front] = value(i), tails.size = maximum(tails.size, front + 1);
  }
}

// Ranks points of three objectives, where a front is a staircase in the last two (Kung, Luccio and
// Preparata, 1975).
template <class Real>
void rank_by_staircases(Points<Real>& points) {
  using Staircase = std::map<Real, Real>;
  std::vector<Staircase> fronts;
  for (Size i = 0; i < points.rows.size; ++i) {
    const Real y = points.f[points.rows[i]][1], z = points.f[points.rows[i]][2];
    auto dominates = [&](const Staircase& steps) {
      const auto beyond = steps.upper_bound(y);
      return beyond != steps.begin() && std::prev(beyond)->second <= z;
    };
    const Size front =
        std::partition_point(fronts.begin(), fronts.end(), dominates) - fronts.begin();
    points.rank[i] = front + 1;
    if (!points.counted[i]) continue;
    if (front == Size(fronts.size())) fronts.emplace_back();
    auto step = fronts[front].lower_bound(y);
    while (step != fronts[front].end() && step->second >= z) step = fronts[front].erase(step);
    fronts[front].emplace_hint(step, y, z);
  }
}

// Ranks points of any number of objectives. A rank is one more than the worst among a point's
// dominators.
template <class Real, class Count>
void rank_by_all_pairs(Points<Real>& points, Count others) {
  constexpr Size kWidth = kLanes<Real>, kBlock = 1024;
  const Size count = points.rows.size, padded = pad_to_lanes<Real>(count);
  Matrix<Real> values(others, padded);
  for (Size k = 0; k < others; ++k) {
    for (Size i = 0; i < padded; ++i)
      values[k][i] = points.f[points.rows[minimum(i, count - 1)]][k + 1];
  }
  Array<Real> worst(padded, 0), effect(padded);  // ranks as floats, to share the values' lanes
  auto meet = [&](Size own, Size start, Size stop) {
    Lanes<Real> found = load(&worst[own]);
#pragma GCC unroll 2
    for (Size rival = start; rival < stop; ++rival) {
      auto dominated = values[0][rival] <= load(values[0] + own);
      for (Size k = 1; k < others; ++k) dominated &= values[k][rival] <= load(values[k] + own);
      found = maximum(found, dominated ? broadcast(effect[rival]) : Lanes<Real>{});
    }
    store(&worst[own], found);
  };
  for (Size block = 0; block < count; block += kBlock) {
    const Size end = minimum(block + kBlock, count);
    in_parallel(ceil_div(end - block, kWidth), block * (end - block) / kWidth,
                [&](Size part) { meet(block + part * kWidth, 0, block); });
    for (Size own = block; own < end; own += kWidth) {
      meet(own, block, own);
      for (Size i = own; i < minimum(own + kWidth, end); ++i) {
        points.rank[i] = worst[i] + 1;
        effect[i] = points.counted[i] ? worst[i] + 1 : 0;
        meet(own, i, i + 1);
      }
    }
  }
}

// Ranks points by the fastest method for their number and their objectives.
template <class Real>
void rank_points(Points<Real>& points) {
  constexpr Size kMostForAllPairs = 4096;
  const Size objectives = points.f.columns;
  if (objectives <= 2) return rank_by_tails(points);
  if (objectives == 3 && points.rows.size > kMostForAllPairs) return rank_by_staircases(points);
  with_constant(objectives - 1, [&](auto others) { rank_by_all_pairs(points, others); });
}

// Returns the `members`, which are in lexicographic order, that no earlier one dominates or equals.
// It returns none where ranking them all is faster.
template <class Real>
Array<Index> find_first_front(Table<const Real> f, Span<const Index> members) {
  constexpr Size kWidth = kLanes<Real>, kMostForAllPairs = 2048;
  const Size count = members.size, last = f.columns - 1;
  auto front = Array<Index>::with_capacity(count + kWidth);
  if (f.columns <= 2) {
    Real tail = kNaN<Real>;
    for (Index i : members) front.push(i, !(tail <= f[i][last])), tail = minimum(f[i][last], tail);
    return front;
  }
  if (count > kMostForAllPairs) return front;
  Array<Index> padded(pad_to_lanes<Real>(count), members[count - 1]);
  std::copy_n(members.data, count, padded.data);
  const auto values = take_columns<Real>(f, padded);
  if (count_at_most<Real>(values.row(last), kLargest<Real>) < padded.size) return front;
  Lanes<Real> lanes, none = broadcast(kInf<Real>);
  for (Size lane = 0; lane < kWidth; ++lane) lanes[lane] = lane;
  with_constant(last, [&](auto last) {
    for (Size own = 0; own < count; own += kWidth) {
      auto offer = [&](Size rival) {  // its last objective, if it is no worse in the others
        Lanes<Real> value = broadcast(values[last][rival]);
        for (Size k = 1; k < last; ++k)
          value = values[k][rival] <= load(values[k] + own) ? value : none;
        return value;
      };
      Lanes<Real> even = none, odd = none;
      for (Size rival = 0; rival < own; rival += 2)
        even = minimum(even, offer(rival)), odd = minimum(odd, offer(rival + 1));
      for (Size lane = 0; lane < kWidth - 1; ++lane)
        even = minimum(even, Real(lane) < lanes ? offer(own + lane) : none);
      const unsigned covered = flag_at_most<Real>(minimum(even, odd), load(values[last] + own));
      for (Size lane = 0; lane < kWidth; ++lane)
        front.push(padded[own + lane], ~covered >> lane & 1);
    }
  });
  return front;
}

// Returns for each row 0 if it is feasible, else its violation, and inf for a NaN in `f`.
template <class Real>
Array<Real> measure_infeasibility(Table<const Real> f, Span<const Real> violation) {
  Array<Real> found(f.rows, 0);
  for (Size i = 0; i < violation.size; ++i) {
    found[i] = maximum<Real>(0, minimum(std::numeric_limits<Real>::max(), violation[i]));
  }
  Index failures = 0;
  for (Real value : f.flat()) failures += std::isnan(value);
  for (Size i = 0; failures && i < f.flat().size; ++i) {
    if (std::isnan(f.data[i])) found[i / f.columns] = kInf<Real>;
  }
  return found;
}

// The ranks of a pool, from 1. A member is usable unless it failed, or is feasible and a duplicate
// of an earlier one: in `space` if there is one, or else in `f`. If the first rank has `enough`
// usable members, only those may be ranked.
template <class Real>
struct Ranking {
  Array<Real> infeasibility;
  Array<Index> rank;
  Array<bool> usable;
  Array<Index> order;         // the feasible in lexicographic order, then the rest by infeasibility
  bool is_one_front = false;  // whether `order` holds only the first rank's usable members

  Ranking(Table<const Real> f, Span<const Real> violation, Table<const Real> space, Size enough)
      : infeasibility(measure_infeasibility(f, violation)),
        rank(f.rows),
        usable(f.rows, true),
        order(find_indices(f.rows, [&](Index i) { return infeasibility[i] == 0; })) {
    const Size feasible = order.size;
    sort_rows(f, order);
    if (!space && feasible >= enough) {
      auto front = find_first_front<Real>(f, order);
      if ((is_one_front = front.size >= enough)) {
        std::swap(order, front), std::fill(rank.begin(), rank.end(), 1);
        return;
      }
    }
    for (Index i = 0; feasible < f.rows && i < f.rows; ++i) order.push(i, infeasibility[i] > 0);
    if (space) {
      match_rows(space, find_indices(f.rows, [&](Index i) { return infeasibility[i] == 0; }),
                 [&](Index i, Index first) { usable[i] = i == first; });
    }
    rank_infeasible(order.part(feasible, f.rows),
                    rank_feasible(f, order.part(0, feasible), !space));
  }

 private:
  // Ranks the feasible members, and returns the worst rank of a usable one.
  Index rank_feasible(Table<const Real> f, Span<Index> members, bool twins_are_copies) {
    Points<Real> points{f, Array<Index>::with_capacity(members.size), Array<Index>(members.size),
                        Array<bool>(members.size)};
    with_constant(f.columns, [&](auto m) {
      Index point = -1, previous = 0;
      bool counted = false;
      for (Index own : members) {
        bool twin = point >= 0;
        for (Size k = 0; k < m; ++k) twin &= f.data[own * m + k] == f.data[previous * m + k];
        point += !twin, previous = own;
        usable[own] &= !(twin & twins_are_copies);
        points.rows[point] = own;
        points.counted[point] = counted = (counted & twin) | usable[own];
        rank[own] = point;  // for now
      }
      points.rows.size = point + 1;
    });
    rank_points(points);
    Index worst = 0;
    for (Index i : members)
      rank[i] = points.rank[rank[i]], worst = maximum(worst, usable[i] * rank[i]);
    return worst;
  }

  // Ranks the infeasible members behind the rank `worst`, by their infeasibility.
  void rank_infeasible(Span<Index> members, Index worst) {
    sort_by(members, [&](Index i) { return infeasibility[i]; });
    Real level = 0;
    for (Index i : members) {
      rank[i] = worst += infeasibility[i] > level;
      level = infeasibility[i];
      usable[i] = level < kInf<Real>;
    }
  }
};

template <class Real>
void rank(Arguments& arguments, Results& results) {
  const auto f = arguments.table<Real>();
  require(f.columns > 0, "there is no objective");
  const Ranking<Real> ranking(f, arguments.optional_vector<Real>(f.rows), {}, f.rows + 1);
  std::copy_n(ranking.rank.data, f.rows, results.vector<Index>(f.rows).data);
}

}  // namespace moga
