// A generation's children by the default operators. `breeding.py` defines it.
#pragma once

#include "crossover.h"
#include "mutation.h"
#include "tournament.h"

namespace moga {

// The parts of a state that breeding reads.
template <class Real>
struct Population {
  Table<const Real> x;
  Span<const Index> rank;
  Span<const Real> distance;
  Index generation;

  explicit Population(Arguments& arguments)
      : x(arguments.table<Real>()),
        rank(arguments.vector<Index>(x.rows)),
        distance(arguments.vector<Real>(x.rows)),
        generation(arguments.scalar<Index>()) {}

  // Returns the range to which mutation steps in variable `k` are scaled.
  Extent<Real> adapt_mutation_range(Size k, Real lb, Real ub, Extent<Real> initial) const {
    if (finite(ub - lb)) return initial;
    const Real origin = find_origin(lb, ub, initial);
    double sum = 0, away = 0;
    Real ends = 0;
    Extent<Real> values;
    for (Size i = 0; i < x.rows; ++i) {
      const Real value = x[i][k], gap = std::abs(value - origin);
      sum += value, away += gap, values.add(value);
      if (distance[i] == kInf<Real> && rank[i] == 1) ends = maximum(ends, gap);
    }
    const Real size = maximum<Real>(away / x.rows, ends);
    return follow_population<Real>(lb, ub, initial, values, sum / x.rows, size, generation);
  }

  // Returns the fraction of each variable's range to which mutation steps are scaled.
  Array<Real> zoom_mutation_range(Span<const Real> lb, Span<const Real> ub) const {
    Array<Real> shares(x.columns, 1);
    if (generation % 2 == 0) return shares;
    Array<Real> low(x.columns, kInf<Real>), high(x.columns, -kInf<Real>);
    Size open = x.columns;
    for (Size i = 0; i < x.rows && open; ++i) {
      if (rank[i] != 1) continue;
      open = 0;
#pragma omp simd reduction(+ : open)
      for (Size k = 0; k < x.columns; ++k) {
        low[k] = minimum(low[k], x[i][k]), high[k] = maximum(high[k], x[i][k]);
        open += needs_zoom<Real>(lb[k], ub[k], {low[k], high[k]});
      }
    }
    for (Size k = 0; open && k < x.columns; ++k) {
      shares[k] = zoom_share<Real>(lb[k], ub[k], {low[k], high[k]}, generation);
    }
    return shares;
  }
};

template <class Real>
void adapt_mutation_range(Arguments& arguments, Results& results) {
  const Population<Real> population(arguments);
  const Size n = population.x.columns;
  const auto lb = arguments.vector<Real>(n), ub = arguments.vector<Real>(n);
  const auto low = arguments.vector<Real>(n), high = arguments.vector<Real>(n);
  const auto new_low = results.vector<Real>(n), new_high = results.vector<Real>(n);
  for (Size k = 0; k < n; ++k) {
    const auto range = population.adapt_mutation_range(k, lb[k], ub[k], {low[k], high[k]});
    new_low[k] = range.low, new_high[k] = range.high;
  }
}

template <class Real>
void zoom_mutation_range(Arguments& arguments, Results& results) {
  const Population<Real> population(arguments);
  const Size n = population.x.columns;
  const auto lb = arguments.vector<Real>(n), ub = arguments.vector<Real>(n);
  copy_unless_aliased<Real>(population.zoom_mutation_range(lb, ub), results.vector<Real>(n));
}

// SBX and polynomial mutation, set up for one population.
template <class Real>
struct Operators {
  Array<Real> span;  // the length in each variable to which mutation steps are scaled
  Sbx<Real> sbx;
  PolynomialMutation<Real> mutation;

  Operators(Arguments& arguments, const Population<Real>& population) : span(0) {
    const Size n = population.x.columns;
    const auto lb = arguments.vector<Real>(n), ub = arguments.vector<Real>(n);
    const auto preferred = arguments.optional_table<Real>(2, n);
    span = population.zoom_mutation_range(lb, ub);
    Index unbounded = 0;
    for (Size k = 0; k < n; ++k) {
      const Real width = ub[k] - lb[k];
      unbounded += !finite(width), span[k] *= finite(width) ? width : 1;
    }
    for (Size k = 0; unbounded && k < n; ++k) {
      if (finite(ub[k] - lb[k])) continue;
      auto [low, high] = finite_range(lb[k], ub[k]);
      if (preferred)
        low = clip(preferred[0][k], lb[k], ub[k]), high = clip(preferred[1][k], lb[k], ub[k]);
      const auto [start, end] = population.adapt_mutation_range(k, lb[k], ub[k], {low, high});
      span[k] *= end - start;
    }
    sbx = {lb, ub, arguments.scalar<Real>(), arguments.scalar<Real>(), true};
    mutation = {lb, ub, span, {}, arguments.scalar<Real>(), arguments.scalar<Real>()};
  }
};

template <class Real>
void breed(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const Population<Real> population(arguments);
  const Operators<Real> operators(arguments, population);
  const auto x = population.x;
  const Size n = x.columns, pairs = (x.rows + 1) / 2;
  const auto children = results.table<Real>(x.rows, n);

  Array<Index> parents(2 * pairs);
  select(key.stream(1), population.rank, population.distance, parents);
  auto mates = [&](Size i) { return std::pair(x[parents[i]], x[parents[pairs + i]]); };
  const Matrix<Real> with_spare(x.rows % 2 * 2 * pairs, n);  // an odd size has a child too many
  const Table<Real> made = x.rows % 2 ? Table<Real>(with_spare) : children;
  operators.sbx.cross(key.stream(2), mates, {made[0], pairs, n}, {made[pairs], pairs, n});
  copy_unless_aliased<Real>({made.data, x.rows * n}, children.flat());
  operators.mutation.mutate(key.stream(3), children);
}

template <class Real>
void select_points(Arguments& arguments, Results& results) {
  const auto later = arguments.table<Real>(),
             first = arguments.table<Real>(later.rows, later.columns);
  const auto chosen = arguments.scalar<Index>() < 0 ? first : later;
  copy_unless_aliased(chosen.flat(), results.table<Real>(later.rows, later.columns).flat());
}

}  // namespace moga
