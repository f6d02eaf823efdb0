// The crowding distance (Deb et al., 2002). `survival/crowding.py` defines it.
#pragma once

#include "call.h"
#include "sorting.h"

namespace moga {

// Sets the crowding distance of each of one rank's `members`, and leaves those in another order.
template <class Real>
void crowd(Table<const Real> values, Span<Index> members, Span<Real> distance) {
  const Size last = members.size - 1;
  for (Index i : members) distance[i] = last ? 0 : kInf<Real>;
  for (Size k = 0; last && k < values.columns; ++k) {
    sort_by(members, [&](Index i) { return values[i][k]; });
    auto half = [&](Size position) {
      return values[members[position]][k] / 2;
    };  // no gap overflows
    if (half(0) == half(last)) continue;
    Size low = 0, high = last;
    while (low < high && !finite(half(low))) ++low;
    while (low < high && !finite(half(high))) --high;
    const Real span = low < high ? std::abs(half(high) - half(low)) : 0;  // never -0
    for (Size position = 1; position < last; ++position) {
      const Real gap = half(position + 1) - half(position - 1);
      distance[members[position]] += gap > 0 ? gap / span : 0;
    }
    distance[members[0]] = distance[members[last]] = kInf<Real>;
  }
}

// Gives the extremes of a front an infinite distance, which is all that pruning needs to know.
// `columns` are the members' `values`, a row for each objective.
template <class Real>
void mark_extremes(Table<const Real> values, Table<const Real> columns, Span<const Index> members,
                   Span<Real> distance) {
  Index infinite = 0;
  for (Real value : columns.flat()) infinite += !finite(value);
  if (infinite) {
    Array<Index> copy(members.size);
    std::copy(members.begin(), members.end(), copy.data);
    return crowd(values, copy, distance);
  }
  for (Size k = 0; k < columns.rows; ++k) {
    const auto [low, high] = find_extent(columns.row(k));
    if (low / 2 == high / 2) continue;
    Index first = INT32_MAX, last = 0;
    for (Size i = 0; i < members.size; ++i) {
      first = minimum(first, members[i] | (-Index(columns[k][i] != low) & INT32_MAX));
      last = maximum(last, members[i] & -Index(columns[k][i] == high));
    }
    distance[first] = distance[last] = kInf<Real>;
  }
}

template <class Real>
void compute_crowding(Arguments& arguments, Results& results) {
  const auto f = arguments.table<Real>();
  const auto rank = arguments.optional_vector<Real>(f.rows);
  const auto distance = results.vector<Real>(f.rows);
  auto group = [&](Index i) { return rank ? minimum(kInf<Real>, rank[i]) : 0; };
  std::fill(distance.begin(), distance.end(), 0);
  auto members = find_indices(f.rows, [&](Index i) { return !has_nan(f.row(i)); });
  sort_by(members, group);
  for (Size start = 0, stop = 0; start < members.size; start = stop) {
    while (stop < members.size && group(members[stop]) == group(members[start])) ++stop;
    crowd(f, members.part(start, stop), distance);
  }
}

}  // namespace moga
