// The statistics of noisy evaluations. `noise.py` defines them.
#pragma once

#include "fronts.h"

namespace moga {

template <class Real>
void average_copies(Arguments& arguments, Results& results) {
  const auto x = arguments.table<Real>(), values = arguments.table<Real>(x.rows);
  const auto samples = arguments.vector<Index>();
  const auto mean = results.table<Real>(x.rows, values.columns);
  const auto counts = results.vector<Index>(x.rows), copies = results.vector<Index>(x.rows);
  const Size told = x.rows - samples.size;
  require(told >= 0, "there are more old rows than rows");

  Array<Index> group(x.rows), old(x.rows, 0);
  match_rows(x, find_indices(x.rows, [](Index) { return true; }),
             [&](Index i, Index first) { group[i] = first; });
  const auto used = find_indices(x.rows, [&](Index i) { return !has_nan(values.row(i)); });
  auto base = [&](Size i, Size k) { return finite(values[group[i]][k]) ? values[group[i]][k] : 0; };
  for (Index i : used) old[group[i]] += i >= told;
  Array<Real> count(x.rows, 0), sums(mean.flat().size, 0);
  for (Index i : used) {
    const Real weight = i < told ? 1 : Real(samples[i - told]) / old[group[i]];
    count[group[i]] += weight;
    for (Size k = 0; weight > 0 && k < mean.columns; ++k)
      sums[group[i] * mean.columns + k] += weight * (values[i][k] - base(i, k));
  }
  for (Size i = 0; i < x.rows; ++i) {
    const Real own = count[group[i]], *sum = &sums[group[i] * mean.columns];
    counts[i] = std::rint(own), copies[i] = old[group[i]];
    for (Size k = 0; k < mean.columns; ++k)
      mean[i][k] = own > 0 ? base(i, k) + sum[k] / maximum<Real>(own, 1) : values[i][k];
  }
}

template <class Real>
void add_samples(Arguments& arguments, Results& results) {
  const auto before = arguments.table<Real>();
  std::uint32_t failures = arguments.scalar<Index>();  // it may wrap round, as JAX's does
  const auto rows = arguments.vector<Index>();
  const auto base = arguments.table<Real>(before.rows);
  const auto values = arguments.table<Real>(rows.size, base.columns);
  const Size count = base.columns, objectives = clip<Size>(read_setting("objectives"), 0, count);
  const auto table = results.table<Real>(before.rows, 1 + 2 * count);
  copy_unless_aliased(before.flat(), table.flat()), require_rows(rows, table.rows);
  for (Size i = 0; i < rows.size; ++i) {
    failures += has_nan(values.row(i).part(0, objectives));
    if (has_nan(values.row(i))) continue;
    Real* own = table[rows[i]];
    own[0] += 1;
    for (Size k = 0; k < count; ++k) {
      const Real away = values[i][k] - base[rows[i]][k];
      own[1 + k] += away, own[1 + count + k] += away * away;
    }
  }
  results.scalar<Index>() = failures;
}

// Sets column `k` of the first `count` rows of `error`, as `_estimate_errors` does.
template <class Real>
void estimate_errors(Table<const Real> fresh, Table<const Real> earlier, Size count, Size k,
                     Table<Real> error) {
  constexpr double kLeastFreedom = 6;
  auto digamma = [](double x) {
    return std::log(x + 1.5 + 1 / (24 * (x + 1.5))) - 1 / x - 1 / (x + 1);
  };
  Array<double> squares(count, 0), freedom(count, 0);
  double known = 0, logs = 0, log_squares = 0, chance = 0, all_freedom = 0, all_squares = 0;
  for (Size i = 0; i < count; ++i) {
    for (const Real* own : {fresh[i], earlier[i]}) {
      const Real sum = own[1 + k], square = own[1 + fresh.columns / 2 + k];
      squares[i] += maximum<Real>(square - sum * sum / maximum<Real>(own[0], 1), 0);
      freedom[i] += maximum<Real>(own[0] - 1, 0);
    }
    if (!(freedom[i] > 0 && squares[i] > 0 && finite(squares[i]))) continue;
    const double half = maximum(freedom[i], 1.0) / 2,
                 log = std::log(squares[i] / 2) - digamma(half);
    known += 1, logs += log, log_squares += log * log;
    chance += 1 / (half + 1.5) + 1 / (half * half) + 1 / ((half + 1) * (half + 1));
    all_freedom += freedom[i], all_squares += squares[i];
  }
  const double some = maximum(known, 1.0), level = logs / some;
  const double scatter = (log_squares / some - level * level) * known / maximum(known - 1, 1.0);
  const double excess = maximum(scatter - chance / some, 1e-6), shape = 1 / excess + 0.5;
  const double typical = std::exp(level + digamma(shape)) / shape;
  const double pooled = all_squares / maximum(all_freedom, 1.0);
  for (Size i = 0; i < count; ++i) {
    const double own = freedom[i], others = maximum(all_freedom - own, 0.0);
    const double lent = minimum(maximum(2 / excess + 1, kLeastFreedom - own), others),
                 all = own + lent;
    const double shared = excess > 0.5 && own >= kLeastFreedom / 2 ? typical : pooled;
    error[i][k] = std::sqrt((squares[i] + lent * shared) / maximum(all - 2, all / 6) / fresh[i][0]);
  }
}

// Returns the `candidates` that `_keep_nondominated` keeps.
template <class Real>
Array<Index> keep_nondominated(Table<const Real> f, Table<const Real> error,
                               Span<const Index> candidates) {
  constexpr Real kClear = 3;
  auto kept = Array<Index>::with_capacity(candidates.size);
  auto dominates = [&](Index a, Index b) {
    bool is_better = false, is_worse = false;
    for (Size k = 0; k < f.columns; ++k) is_better |= f[a][k]<f[b][k], is_worse |= f[a][k]> f[b][k];
    return is_better & !is_worse;
  };
  auto differ_clearly = [&](Index a, Index b) {
    bool is_clear = false;
    for (Size k = 0; k < f.columns; ++k) {
      const Real joint_error = std::sqrt(error[a][k] * error[a][k] + error[b][k] * error[b][k]);
      is_clear |= std::abs(f[a][k] - f[b][k]) > kClear * joint_error;
    }
    return is_clear;
  };
  for (Index i : candidates) {
    auto bars = [&](Index j) {
      return dominates(j, i) || (dominates(i, j) && !differ_clearly(i, j));
    };
    if (std::any_of(kept.begin(), kept.end(), bars)) continue;
    keep_if(kept, [&](Index j) { return !dominates(i, j); });
    kept.push(i);
  }
  return kept;
}

template <class Real>
void rank_resampled(Arguments& arguments, Results& results) {
  const auto f = arguments.table<Real>();
  const auto violation = arguments.optional_vector<Real>(f.rows);
  const auto old_rank = arguments.vector<Index>(f.rows);
  const Size count = clip<Size>(arguments.scalar<Index>(), 0, f.rows);
  const auto fresh = arguments.table<Real>(f.rows),
             earlier = arguments.table<Real>(f.rows, fresh.columns);
  const auto error = results.table<Real>(f.rows, f.columns);
  const auto rank = results.vector<Index>(f.rows), order = results.vector<Index>(f.rows);
  require(f.columns > 0 && fresh.columns > 2 * f.columns, "a tally lacks an objective");

  std::fill(error[count], error[f.rows], kNaN<Real>);
  for (Size k = 0; k < f.columns; ++k) estimate_errors(fresh, earlier, count, k, error);
  const auto usable = find_indices(
      count, [&](Index i) { return !has_nan(f.row(i)) && (!violation || violation[i] == 0); });
  const auto kept = keep_nondominated<Real>(f, error, usable);
  Array<bool> dropped(f.rows, false);
  for (Index i : usable) dropped[i] = true;
  for (Index i : kept) dropped[i] = false;
  Matrix<Real> judged(f.rows, f.columns);
  for (Size i = 0; i < f.flat().size; ++i) {
    const Size row = i / f.columns;
    judged.data[i] = row < count && !dropped[row] ? f.data[i] : kNaN<Real>;
  }
  const Ranking<Real> ranking(judged, violation, {}, f.rows + 1);
  Index worst = 0;
  for (Index i = 0; i < f.rows; ++i) {
    const Index own = ranking.rank[i] + (kept.size < usable.size && ranking.rank[i] > 1);
    rank[i] = i >= count ? old_rank[i] + worst : dropped[i] ? 2 : own, order[i] = i;
    if (i < count) worst = maximum(worst, rank[i]);
  }
  sort_by(order, [&](Index i) { return rank[i]; });
}

}  // namespace moga
