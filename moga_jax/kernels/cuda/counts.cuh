// A run's counts and history, with a thread for each member. `counts.py` defines them.
#pragma once

#include "block.cuh"

void count_evaluations(In<int> evaluations, In<int> failures, In<Real> f, Out<int> new_evaluations,
                       Out<int> new_failures) {
  bool has_failed = false;
  for (int k = 0; thread_id() < f.rows && k < f.columns; ++k)
    has_failed |= isnan(f(thread_id(), k));
  const unsigned failed = count_in_block(has_failed);  // a count may wrap round, as JAX's does
  if (thread_id() == 0)
    *new_evaluations = *evaluations + unsigned(f.rows), *new_failures = *failures + failed;
}

// `counts.Entry`.
struct Entry {
  In<int> generation, evaluations, rank;
  In<Real> violation, spread, extremes, signs;
};

// The results are the first two arguments, changed in place.
void record_history(In<int>, In<Real>, Entry entry, Out<int> counts, Out<Real> figures) {
  const bool on_front = thread_id() < entry.rank.rows && entry.rank[thread_id()] == 1 &&
                        entry.violation[thread_id()] == 0;
  const int front_size = count_in_block(on_front),
            row = maximum(*entry.generation % counts.rows, 0);
  if (thread_id() != 0) return;
  counts[row] = *entry.evaluations;
  figures(row, 0) = front_size, figures(row, 1) = *entry.spread,
               figures(row, 2) = entry.violation[0];
  for (int k = 0; k < entry.extremes.rows; ++k) {
    figures(row, 3 + k) =
        on_front ? entry.extremes(k, k) * (entry.signs ? entry.signs[k] : 1) : kNaN<Real>;
  }
}
