// A run's counts and history. `counts.py` defines them.
#pragma once

#include "call.h"

namespace moga {

template <class Real>
void count_evaluations(Arguments& arguments, Results& results) {
  const Index evaluations = arguments.scalar<Index>();
  std::uint32_t failures = arguments.scalar<Index>();  // it may wrap round, as JAX's does
  const auto f = arguments.table<Real>();
  if (std::count_if(f.data, f[f.rows], [](Real value) { return std::isnan(value); })) {
    for (Size i = 0; i < f.rows; ++i) failures += has_nan(f.row(i));
  }
  results.scalar<Index>() = Index(evaluations + f.rows);
  results.scalar<Index>() = failures;
}

template <class Real>
void record_history(Arguments& arguments, Results& results) {
  const auto old_counts = arguments.vector<Index>();
  const auto old_figures = arguments.table<Real>(old_counts.size);
  const Size generation = arguments.scalar<Index>(), m = old_figures.columns - 3;
  const Index evaluations = arguments.scalar<Index>();
  require(old_counts.size > 0 && m > 0, "there is no row or no objective");
  const auto rank = arguments.vector<Index>();
  const auto violation = arguments.vector<Real>(rank.size);
  const Real spread = arguments.scalar<Real>();
  const auto extremes = arguments.table<Real>(m, m);
  const auto signs = arguments.optional_vector<Real>(m);
  const auto counts = results.vector<Index>(old_counts.size);
  const auto figures = results.table<Real>(old_counts.size, 3 + m);
  require(rank.size > 0, "there is no member");
  copy_unless_aliased(old_counts, counts), copy_unless_aliased(old_figures.flat(), figures.flat());

  auto on_front = [&](Size i) { return (rank[i] == 1) & (violation[i] == 0); };
  Index front = 0;
  for (Size i = 0; i < rank.size; ++i) front += on_front(i);
  const Size slot = maximum<Size>(generation % counts.size, 0);
  Real* row = figures[slot];
  counts[slot] = evaluations, row[0] = front, row[1] = spread, row[2] = violation[0];
  for (Size k = 0; k < m; ++k)
    row[3 + k] = on_front(0) ? extremes[k][k] * (signs ? signs[k] : 1) : kNaN<Real>;
}

}  // namespace moga
