// The spread statistic and the stopping rule. `stop.py` defines them.
#pragma once

#include "scale.h"

namespace moga {

// Returns how far a front has moved since the snapshot. Rows not on a front are inf or NaN.
template <class Real>
Real find_advance(Table<const Real> snapshot, Table<const Real> current) {
  const Size m = current.columns;
  auto held = [&](Table<const Real> f) {
    return find_indices(f.rows, [&](Index i) {
      return std::any_of(f[i], f[i + 1], [](Real value) { return value < kInf<Real>; });
    });
  };
  auto old = held(snapshot);
  const auto rivals = held(current);
  keep_if(old, [&](Index i) { return !std::isnan(snapshot[i][0]); });
  if (snapshot.rows > kSample) {
    Array<bool> sampled(snapshot.rows, false);
    for (Size i = 0; i < kSample; ++i)
      sampled[i * maximum<Size>(old.size, kSample) / kSample] = true;
    keep_if(old, [&](Index i) { return sampled[i]; });
  }
  if (!old.size) return kInf<Real>;

  Array<Real> scale(m), gains(pad_to_lanes<Real>(old.size));
  Matrix<Real> own(m, gains.size);
  Real ends = -kInf<Real>;
  bool ends_known = true;
  for (Size k = 0; k < m; ++k) {
    Extent<Real> then, now;
    for (Size i = 0; i < snapshot.rows; ++i) then.add(snapshot[i][k]);
    for (Size i = 0; i < current.rows; ++i) now.add(current[i][k]);
    const auto range = find_robust_range(current, k);
    const Real span = range.has_outlier()
                          ? range.width()
                          : maximum(then.high, now.high) - minimum(then.low, now.low);
    scale[k] = span > 0 ? 1 / span : 0;
    ends = maximum(ends, (then.low - now.low) * scale[k]);
    ends_known &= finite(then.low - now.low);
    for (Size i = 0; i < gains.size; ++i) own[k][i] = snapshot[old[minimum(i, old.size - 1)]][k];
  }
  in_blocks(gains.size, kLanes<Real>, old.size * rivals.size * m / 8, [&](Size start, Size) {
    const Lanes<Real> zero{}, one = zero + 1;
    Lanes<Real> best{};
    for (Index rival : rivals) {
      Lanes<Real> gain{};
      auto covered = zero == zero;
      for (Size k = 0; k < m; ++k) {
        const Lanes<Real> before = load(own[k] + start);
        covered &= current[rival][k] <= before;
        gain += current[rival][k] < before ? minimum(one, (before - current[rival][k]) * scale[k])
                                           : zero;
      }
      best = maximum(best, covered ? gain : zero);
    }
    store(&gains[start], best);
  });
  double total = 0;
  for (Size i = 0; i < old.size; ++i) total += gains[i];
  return maximum<Real>(total / old.size, ends_known ? ends : 0);
}

template <class Real>
void measure_advance(Arguments& arguments, Results& results) {
  const auto snapshot = arguments.table<Real>();
  require(snapshot.columns > 0, "there is no objective");
  results.scalar<Real>() = find_advance(snapshot, arguments.table<Real>(kAny, snapshot.columns));
}

// `model.state.Stall`, to read or to write.
template <class Real, class Integer>
struct Stall {
  Table<Real> extremes;
  Real& change;
  Span<Real> recent;
  Table<Real> snapshot;
  Integer& since;
  Span<Real> first, leader;
  Span<Integer> goes_negative;

  template <class From, class T = std::remove_const_t<Real>>
  Stall(From& from, Size size, Size m, Size n)
      : extremes(from.template table<T>(m, m)),
        change(from.template scalar<T>()),
        recent(from.template vector<T>(256)),
        snapshot(from.template table<T>(size, m)),
        since(from.template scalar<Index>()),
        first(from.template vector<T>(m)),
        leader(from.template vector<T>(n)),
        goes_negative(from.template vector<Index>(m)) {}
};

// Updates the memory of the convergence test from one population.
template <class Real>
struct Observer {
  Table<const Real> x, f;
  Array<Index> front;
  Stall<Real, Index> stall;

  // Returns the spread, and stores the front's new extremes.
  Real spread(Span<const Real> distance) const {
    Real mu = 0;
    const auto columns = take_columns<Real>(f, front);
    for (Size k = 0; k < f.columns; ++k) {
      const Index best = find_least<Real>(columns.row(k), front, 0);
      Real squares = 0, gain = 0;
      for (Size j = 0; j < f.columns; ++j) {
        const Real move = f[best][j] - std::exchange(stall.extremes[k][j], f[best][j]);
        squares += finite(move) ? move * move : 0;
        if (j == k && finite(move)) gain = std::abs(move);
      }
      const Real length = minimum<Real>(std::sqrt(squares), 1e30);
      mu += gain > Real(1e-6) * length ? length : 0;
    }
    double count = 0, length = 0, squares = 0;
    for (Index i : front) {
      const double d = distance[i];
      if (finite(d)) count += 1, length += d, squares += d * d;
    }
    const double variance =
        (squares - length * length / maximum(count, 1.0)) / maximum(count - 1, 1.0);
    return mu + length > 0 ? (mu + std::sqrt(maximum(variance, 0.0))) / (mu + length) : 0;
  }

  // Notes which objectives go negative away from the bounds, where that is no rounding error.
  void note_signs(Span<const Real> lb, Span<const Real> ub, Span<const bool> is_integer) const {
    auto is_inside = [&](const Real* row) {
      for (Size j = 0; j < x.columns; ++j) {
        if (is_on_noisy_bound(row[j], lb[j], ub[j], is_integer && is_integer[j])) return false;
      }
      return true;
    };
    Index negative = 0;
    for (Real value : f.flat()) negative += value < 0;
    for (Size k = 0; negative && k < f.columns; ++k) {
      Index& found = stall.goes_negative[k];
      for (Size i = 0; i < f.rows && !found; ++i) found = f[i][k] < 0 && is_inside(x[i]);
    }
  }

  // Tells whether the front has shrunk to a point that stays put.
  bool is_at_one_point(Span<const Real> span) const {
    for (Index i : front) {
      for (Size k = 0; k < f.columns; ++k) {
        if (!stays_level(f[i][k], stall.snapshot[0][k], stall.first[k])) return false;
      }
      for (Size k = 0; k < x.columns; ++k) {
        if (!stays_near(x[i][k], stall.leader[k], span[k])) return false;
      }
    }
    return true;
  }

  // Takes a new snapshot, if the front has moved since the last or is not found yet.
  void update_snapshot(Span<const Real> span, Real tolerance, Index generation) const {
    Matrix<Real> current(f.rows, f.columns);
    std::fill_n(current.data, current.flat().size, kInf<Real>);
    bool any_finite = false, unbounded = false;
    for (Index i : front) {
      std::copy(f[i], f[i + 1], current[i]);
      any_finite |= std::all_of(f[i], f[i + 1], finite<Real>);
      unbounded |= std::count(f[i], f[i + 1], -kInf<Real>) > 0;
    }
    Real gain = find_advance<Real>(stall.snapshot, current);
    if (gain > tolerance && generation > kYoung)
      gain -= minimum<Real>(1, find_advance<Real>(current, stall.snapshot));
    const bool moved = gain > tolerance && !is_at_one_point(span);
    if (!moved && any_finite && !unbounded) return;
    std::copy_n(current.data, current.flat().size, stall.snapshot.data);
    stall.since = generation;
    std::copy_n(x.data, stall.leader.size, stall.leader.data);
    for (Size k = 0; k < stall.first.size; ++k) {
      if (stall.first[k] < kInf<Real>) continue;
      stall.first[k] = kInf<Real>;
      for (Index i : front) stall.first[k] = minimum(stall.first[k], f[i][k]);
    }
  }
};

template <class Real>
void check_convergence(Arguments& arguments, Results& results) {
  const auto x = arguments.table<Real>(), f = arguments.table<Real>(x.rows);
  const auto rank = arguments.vector<Index>(x.rows);
  const auto violation = arguments.vector<Real>(x.rows), distance = arguments.vector<Real>(x.rows);
  const Index generation = arguments.scalar<Index>(), evaluations = arguments.scalar<Index>();
  const Real last_spread = arguments.scalar<Real>();
  auto on_front = [&](Index i) { return (rank[i] == 1) & (violation[i] == 0); };
  const Stall<const Real, const Index> old(arguments, x.rows, f.columns, x.columns);
  const auto lb = arguments.vector<Real>(x.columns), ub = arguments.vector<Real>(x.columns);
  const auto is_integer = arguments.optional_vector<bool>(x.columns);
  const Index max_generations = arguments.scalar<Index>(),
              max_evaluations = arguments.scalar<Index>();
  const Index max_stall = arguments.scalar<Index>();
  const Real function_tolerance = arguments.scalar<Real>(),
             advance_tolerance = arguments.scalar<Real>();
  Real& spread = results.scalar<Real>();
  Stall<Real, Index> next(results, x.rows, f.columns, x.columns);
  require(x.rows > 0 && f.columns > 0, "there is no member or no objective");
  next.change = old.change, next.since = old.since;
  copy_unless_aliased(old.extremes.flat(), next.extremes.flat()),
      copy_unless_aliased(old.recent, next.recent);
  copy_unless_aliased(old.snapshot.flat(), next.snapshot.flat());
  copy_unless_aliased(old.first, next.first), copy_unless_aliased(old.leader, next.leader);
  copy_unless_aliased(old.goes_negative, next.goes_negative);

  const Observer<Real> seen{x, f, find_indices(x.rows, on_front), next};
  seen.note_signs(lb, ub, is_integer);
  spread = seen.spread(distance);
  next.change = next.change / 2 + std::abs(spread - last_spread) / (1 + spread);
  next.recent[maximum(generation % kHistory, 0)] = spread;
  if (generation % kInterval == 0) {
    Array<Real> span(x.columns);
    for (Size k = 0; k < x.columns; ++k) span[k] = compute_width(lb[k], ub[k]);
    seen.update_snapshot(span, advance_tolerance, generation);
  }
  if (!on_front(0)) next.since = generation;

  auto settled = [&] {
    double excess = 0;
    for (Index i = 0; i <= minimum(generation, kHistory - 1); ++i)
      excess += spread - next.recent[i];
    return next.change / kHistory < function_tolerance && excess <= 0;
  };
  const bool stalled = has_stalled(generation, next.since, max_stall);
  results.scalar<Index>() = stalled && settled()                     ? kConverged
                            : generation >= max_generations          ? kMaxGenerations
                            : evaluations > max_evaluations - x.rows ? kMaxEvaluations
                                                                     : kRunning;
}

}  // namespace moga
