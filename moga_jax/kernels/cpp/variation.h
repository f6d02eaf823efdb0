// The children of `adaptive`, for real variables. `variation.py` defines them.
#pragma once

#include "breeding.h"
#include "differential.h"

namespace moga {

// Draws two different members for each child, as `prng.draw_distinct_pairs` does, from its
// `first_row` on.
inline Matrix<Index> draw_others(Key key, Span<const Index> first_row) {
  const Index size = first_row.size;
  Array<std::uint32_t> words(2 * size);
  fill_bits(key, words);
  Matrix<Index> others(2, size);
#pragma omp simd
  for (Size i = 0; i < size; ++i) {
    const Index a = take_remainder(words[i] >> 1, size);
    const Index b = take_remainder(words[size + i] >> 1, size - 1);
    others[0][i] = first_row[i] + a, others[1][i] = first_row[i] + b + (b >= a);
  }
  return others;
}

template <class Real>
void vary(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const Population<Real> population(arguments);
  const Size size = population.x.rows, n = population.x.columns, pairs = (size + 1) / 2;
  const auto x = arguments.table<Real>(kAny, n), f = arguments.table<Real>(x.rows);
  const auto first = arguments.vector<Index>(pairs), second = arguments.vector<Index>(pairs);
  const auto kinds = arguments.vector<Index>(size), first_row = arguments.vector<Index>(size);
  const Operators<Real> operators(arguments, population);
  const auto children = results.table<Real>(size, n);
  require(size > 1, "a difference needs two members");

  Array<Index> own(2 * pairs);
  std::copy(second.begin(), second.end(), std::copy(first.begin(), first.end(), own.data));
  require_rows(own, x.rows);
  auto is_crossed = [&](Size i) { return (kinds[i] == kSbx) | (kinds[i] == kSbxAndMutation); };
  const auto stepping = find_indices(size, [&](Index i) { return !is_crossed(i); });
  const auto lb = operators.sbx.lb, ub = operators.sbx.ub;
  Array<Real> variate(size), moved(n);
  take_steps<Real>(key.stream(8), x, f, own.part(0, size), kinds,
                   draw_others(key.stream(5), first_row), lb, ub, children, variate);
  for (Index i : stepping) {  // as `stop_short_of_bounds`
    const Real square = variate[i] * variate[i], share = square * square, *parent = x[own[i]];
    copy_row(children[i], n, moved.data);
    fill_row(children[i], n, [&](auto at) {
      const auto inside = clip(at(moved.data), at(lb.data), at(ub.data));
      return inside == at(moved.data) ? inside : inside + (at(parent) - inside) * share;
    });
  }

  const auto mating = find_indices(
      pairs, [&](Index i) { return is_crossed(i) | is_crossed(minimum(pairs + i, size - 1)); });
  const Matrix<Real> elder(mating.size, n), younger(mating.size, n);
  auto mates = [&](Size i) { return std::pair(x[first[mating[i]]], x[second[mating[i]]]); };
  operators.sbx.cross(key.stream(2), mates, elder, younger);
  for (Size i = 0; i < mating.size; ++i) {
    const Size row = mating[i], later = pairs + row;
    if (is_crossed(row)) copy_row(elder[i], n, children[row]);
    if (later < size && is_crossed(later)) copy_row(younger[i], n, children[later]);
  }

  const auto mutating = find_indices(size, [&](Index i) { return kinds[i] == kSbxAndMutation; });
  const Matrix<Real> mutants(mutating.size, n);
  for (Size i = 0; i < mutating.size; ++i) copy_row(children[mutating[i]], n, mutants[i]);
  operators.mutation.mutate(key.stream(3), mutants);
  for (Size i = 0; i < mutating.size; ++i) copy_row(mutants[i], n, children[mutating[i]]);
}

}  // namespace moga
