// The robust range of an objective, which an outlier does not set. `scale.py` defines it.
#pragma once

#include "call.h"
#include "lanes.h"

namespace moga {

template <class Real>
Range<Real> find_full_range(Span<const Real> values) {
  return Range<Real>::over(find_extent<Real>(values));
}

// Tells whether more than one in so many `parts` of the values lie on each side of `gap_around`.
template <class Real>
bool straddles_its_mean(Span<const Real> values, Range<Real> whole, Size parts) {
  Real sum = 0, count = 0, before = 0, after = 0;
#pragma omp simd reduction(+ : sum, count)
  for (Size i = 0; i < values.size; ++i) {
    sum += finite(values[i]) ? values[i] : 0, count += finite(values[i]) ? 1 : 0;
  }
  const Extent<Real> gap = whole.gap_around(sum / count);
#pragma omp simd reduction(+ : before, after)
  for (Size i = 0; i < values.size; ++i) {
    const Real value = finite(values[i]) ? values[i] : kNaN<Real>;
    before += value < gap.low ? 1 : 0, after += value > gap.high ? 1 : 0;
  }
  return minimum(before, after) * parts > count;
}

template <class Real>
Range<Real> find_robust_range(Span<const Real> values, Size objectives) {
  Range<Real> range = find_full_range(values);
  if (!(range.high > range.low)) return range;
  const Size parts = maximum<Size>(objectives, 2) + 1;
  if (straddles_its_mean(values, range, parts)) return range;
  auto halves = Array<Real>::with_capacity(values.size);
  for (Real value : values) halves.push(value / 2, finite(value));
  const Size outer = halves.size / parts;
  auto nth = [&](Size place) {
    std::nth_element(halves.begin(), halves.begin() + place, halves.end());
    return halves[place];
  };
  const Real lower = nth(outer), upper = nth(halves.size - 1 - outer);
  Extent<Real> rest;
  for (Real half : halves) {
    if (half > range.smallest) rest.low = minimum(rest.low, half);
    if (half < range.greatest) rest.high = maximum(rest.high, half);
  }
  range.cut(lower, upper, rest);
  return range;
}

template <class Real>
void normalise(Range<Real> range, Span<Real> values) {
  if (range.has_outlier()) {
    for (Real& value : values) value = range.normalise(value);
  } else {
    for (Real& value : values) value = range.scale_linearly(value);
  }
}

template <class Real>
Range<Real> find_robust_range(Table<const Real> f, Size objective) {
  Array<Real> column(f.rows);
  for (Size i = 0; i < f.rows; ++i) column[i] = f[i][objective];
  return find_robust_range<Real>(column, f.columns);
}

template <class Real>
void compute_robust_ranges(Arguments& arguments, Results& results) {
  const auto f = arguments.table<Real>();
  const auto smallest = results.vector<Real>(f.columns), low = results.vector<Real>(f.columns);
  const auto high = results.vector<Real>(f.columns), greatest = results.vector<Real>(f.columns);
  for (Size k = 0; k < f.columns; ++k) {
    const auto range = find_robust_range(f, k);
    smallest[k] = range.smallest, low[k] = range.low;
    high[k] = range.high, greatest[k] = range.greatest;
  }
}

}  // namespace moga
