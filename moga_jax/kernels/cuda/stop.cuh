// The spread statistic and the stopping rule, with a thread for each member. `stop.py` defines
// them.
#pragma once

#include "scale.cuh"

// `model.state.Stall`, to read or to write.
template <template <class> class Array>
struct Stall {
  Array<Real> extremes, change, recent, snapshot;
  Array<int> since;
  Array<Real> first, leader;
  Array<int> goes_negative;
};

// `stop.Observation` and `stop.StopLimits`.
struct Observation {
  In<Real> x, f;
  In<int> rank;
  In<Real> violation, distance;
  In<int> generation, evaluations;
  In<Real> spread;
  Stall<In> stall;

  bool is_on_front(int i) const { return i < kSize && rank[i] == 1 && violation[i] == 0; }
  // The front's objectives, with inf in all other rows.
  Real front(int i, int k) const { return is_on_front(i) ? f(i, k) : kInfinity; }
};

struct StopLimits {
  In<int> max_generations, max_evaluations, max_stall_generations;
  In<Real> function_tolerance, advance_tolerance;
};

struct Box {
  In<Real> lb, ub;
};

// Returns the spread, and writes the new `extremes`.
Real find_spread(const Observation& seen, Out<Real> extremes) {
  Real mu = 0;
#pragma unroll 1
  for (int k = 0; k < kObjectives; ++k) {
    const int best = argmin(minimum(kInfinity, seen.front(thread_id(), k)));
    Real squares = 0, gain = 0;
    for (int j = 0; j < kObjectives; ++j) {
      const Real move = seen.f(best, j) - seen.stall.extremes(k, j);
      if (finite(move)) squares += move * move, gain = j == k ? fabs(move) : gain;
    }
    const Real length = minimum<Real>(sqrt(squares), 1e30);
    if (gain > Real(1e-6) * length) mu += length;
    if (thread_id() < kObjectives) extremes(k, thread_id()) = seen.f(best, thread_id());
  }
  const bool is_inner = seen.is_on_front(thread_id()) && finite(seen.distance[thread_id()]);
  const Real d = is_inner ? seen.distance[thread_id()] : 0;
  const Real count = count_in_block(is_inner), length = sum_in_block(d),
             squares = sum_in_block(d * d);
  const Real variance =
      (squares - length * length / maximum<Real>(count, 1)) / maximum<Real>(count - 1, 1);
  return mu + length > 0 ? (mu + sqrt(maximum<Real>(variance, 0))) / (mu + length) : 0;
}

// Returns how far a front has moved. `old(i, k)` and `now(i, k)` are inf in rows that are not on
// their front.
template <class Old, class Now>
Real find_advance(Old old, Now now) {
  __shared__ Real weights[kObjectives];
  Real ends = -kInfinity;
  bool ends_known = true;
#pragma unroll 1
  for (int k = 0; k < kObjectives; ++k) {
    const Extent<Real> before = extent_in_block(old(thread_id(), k)),
                       after = extent_in_block(now(thread_id(), k));
    const Range<Real> range =
        find_robust_range(now(thread_id(), k), Range<Real>::over(after), kObjectives);
    const Extent<Real> both = join(before, after);
    const Real span = range.has_outlier() ? range.width() : both.high - both.low;
    const Real weight = span > 0 ? 1 / span : 0;
    if (thread_id() == 0) weights[k] = weight;
    ends = maximum(ends, (before.low - after.low) * weight);
    ends_known &= finite(before.low - after.low);
  }
  auto is_held = [](auto front, int i) {
    bool any = false;
    for (int k = 0; k < kObjectives; ++k) any |= front(i, k) < kInfinity;
    return any && !isnan(front(i, 0));
  };
  const int held = count_in_block(is_held(old, thread_id()));
  const int row = kSize <= kSample        ? thread_id()
                  : thread_id() < kSample ? thread_id() * maximum(held, kSample) / kSample
                                          : kSize;
  const bool counts = is_held(old, row);
  Real own[kObjectives], best = 0;
#pragma unroll
  for (int k = 0; k < kObjectives; ++k) own[k] = old(row, k);
  // A row that is on no front gains nothing.
  for (int rival = 0; counts && rival < kSize; ++rival) {
    Real gain = 0;
    bool covers = true;
#pragma unroll
    for (int k = 0; k < kObjectives; ++k) {
      const Real value = now(rival, k);
      covers &= value <= own[k];
      if (value < own[k]) gain += minimum<Real>(1, (own[k] - value) * weights[k]);
    }
    if (covers) best = maximum(best, gain);
  }
  const Real gained = sum_in_block(best), count = count_in_block(counts);
  return count > 0 ? maximum<Real>(gained / count, ends_known ? ends : 0) : kInfinity;
}

bool is_at_one_point(const Observation& seen, Box box) {
  bool stays = true;
  if (seen.is_on_front(thread_id())) {
    for (int k = 0; stays && k < kObjectives; ++k) {
      stays = stays_level(seen.f(thread_id(), k), seen.stall.snapshot(0, k), seen.stall.first[k]);
    }
    for (int k = 0; stays && k < seen.x.columns; ++k) {
      stays = stays_near(seen.x(thread_id(), k), seen.stall.leader[k],
                         compute_width(box.lb[k], box.ub[k]));
    }
  }
  return !any_in_block(!stays);
}

// Tells whether the front has moved since the snapshot, or is not found yet.
bool has_moved(const Observation& seen, Box box, Real tolerance) {
  auto current = [&](int i, int k) { return seen.front(i, k); };
  auto snapshot = [&](int i, int k) { return i < kSize ? seen.stall.snapshot(i, k) : kInfinity; };
  bool is_finite = true, is_unbounded = false;
  for (int k = 0; k < kObjectives; ++k) {
    is_finite &= finite(current(thread_id(), k)),
        is_unbounded |= current(thread_id(), k) == -kInfinity;
  }
  if (!any_in_block(is_finite) || any_in_block(is_unbounded)) return true;
  Real gain = find_advance(snapshot, current);
  if (gain > tolerance && *seen.generation > kYoung)
    gain -= minimum<Real>(1, find_advance(current, snapshot));
  return gain > tolerance && !is_at_one_point(seen, box);
}

// Notes which objectives go negative away from the bounds, where that is no rounding error.
void note_signs(const Observation& seen, Box box, In<Flag> is_integer, Out<int> goes_negative) {
#pragma unroll 1
  for (int k = 0; k < kObjectives; ++k) {
    const bool is_known = seen.stall.goes_negative[k];
    bool shows = !is_known && thread_id() < kSize && seen.f(thread_id(), k) < 0;
    for (int j = 0; shows && j < seen.x.columns; ++j) {
      shows = !is_on_noisy_bound(seen.x(thread_id(), j), box.lb[j], box.ub[j],
                                 is_integer && is_integer[j]);
    }
    const bool is_shown = any_in_block(shows);
    if (thread_id() == 0) goes_negative[k] = is_known || is_shown;
  }
}

void check_convergence(Observation seen, Box box, In<Flag> is_integer, StopLimits limits,
                       Out<Real> new_spread, Stall<Out> next, Out<int> status) {
  const Stall<In>& old = seen.stall;
  const int generation = *seen.generation, slot = maximum(generation % kHistory, 0);
  const Real spread = find_spread(seen, next.extremes);
  const Real change = *old.change / 2 + fabs(spread - *seen.spread) / (1 + spread);
  note_signs(seen, box, is_integer, next.goes_negative);

  const bool moved = generation % kInterval == 0 && has_moved(seen, box, *limits.advance_tolerance);
  const int since = moved || !seen.is_on_front(0) ? generation : *old.since;
  for_each_entry(next.snapshot.size(), [&](int i) {
    next.snapshot[i] = moved ? seen.front(i / kObjectives, i % kObjectives) : old.snapshot[i];
  });
  for_each_entry(next.leader.size(),
                 [&](int k) { next.leader[k] = moved ? seen.x[k] : old.leader[k]; });
#pragma unroll 1
  for (int k = 0; k < kObjectives; ++k) {
    Real first = old.first[k];
    if (moved && !(first < kInfinity))
      first = reduce(seen.front(thread_id(), k), [](Real a, Real b) { return fmin(a, b); });
    if (thread_id() == 0) next.first[k] = first;
  }

  Real excess = 0;
  for_each_entry(next.recent.size(), [&](int i) {
    const Real value = next.recent[i] = i == slot ? spread : old.recent[i];
    if (i <= minimum(generation, kHistory - 1)) excess += spread - value;
  });
  const bool converged = has_stalled(generation, since, *limits.max_stall_generations) &&
                         change / kHistory < *limits.function_tolerance &&
                         sum_in_block(excess) <= 0;
  if (thread_id() != 0) return;
  *new_spread = spread, *next.change = change, *next.since = since;
  *status = converged                                             ? kConverged
            : generation >= *limits.max_generations               ? kMaxGenerations
            : *seen.evaluations > *limits.max_evaluations - kSize ? kMaxEvaluations
                                                                  : kRunning;
}
