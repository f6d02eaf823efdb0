// The range of an objective, which a penalty or a pole must not set. `ranking/scale.py` defines it.
#pragma once

#include "call.h"
#include "lanes.h"

namespace moga {

// Half of four values of one objective. They are NaN where no value is finite.
template <class Real>
struct Range {
  Real smallest, low, high, greatest;

  static Range whole(Span<const Real> values) {
    const auto extent = extent_of<Real>(values);
    const Real low = extent.low <= extent.high ? extent.low / 2 : kNaN<Real>;
    const Real high = extent.low <= extent.high ? extent.high / 2 : kNaN<Real>;
    return {low, low, high, high};
  }

  static Range usual(Span<const Real> values, Size objectives) {
    constexpr Real kFar = 50, kNear = 3;
    Range range = whole(values);
    if (!(range.high > range.low)) return range;
    // Most fronts have enough points on both sides of a gap that is too wide for any outlier.
    const Size parts = most<Size>(objectives, 2) + 1;
    if (straddles_its_mean(values, 2 * (range.high - range.low) / (kFar - 1), parts)) return range;
    auto halves = Array<Real>::with_room(values.size);
    for (Real value : values) halves.push(value / 2, finite(value));
    const Size outer = halves.size / parts;
    auto nth = [&](Size place) {
      std::nth_element(halves.begin(), halves.begin() + place, halves.end());
      return halves[place];
    };
    const Real lower = nth(outer), upper = nth(halves.size - 1 - outer);
    const Real inner = upper > lower ? upper - lower : kInf<Real>;
    Extent<Real> rest;
    for (Real half : halves) {
      if (half > range.smallest) rest.low = least(rest.low, half);
      if (half < range.greatest) rest.high = most(rest.high, half);
    }
    if (lower - range.smallest > kFar * inner) {
      range.low = lower;
      if (lower - rest.low <= kNear * inner) range.low = rest.low, range.smallest = -kInf<Real>;
    }
    if (range.greatest - upper > kFar * inner) {
      range.high = upper;
      if (rest.high - upper <= kNear * inner) range.high = rest.high, range.greatest = kInf<Real>;
    }
    return range;
  }

  // Whether more than one in so many `parts` of the values lie on each side of such a `gap`.
  static bool straddles_its_mean(Span<const Real> values, Real gap, Size parts) {
    Real sum = 0, count = 0, before = 0, after = 0;
#pragma omp simd reduction(+ : sum, count)
    for (Size i = 0; i < values.size; ++i) {
      sum += finite(values[i]) ? values[i] : 0, count += finite(values[i]) ? 1 : 0;
    }
    const Real from = sum / count - gap / 2, to = from + gap;
#pragma omp simd reduction(+ : before, after)
    for (Size i = 0; i < values.size; ++i) {
      const Real value = finite(values[i]) ? values[i] : kNaN<Real>;
      before += value < from ? 1 : 0, after += value > to ? 1 : 0;
    }
    return least(before, after) * parts > count && to - from >= Real(0.99) * gap;
  }

  Real width() const { return 2 * (high - low); }
  bool has_outlier() const { return smallest < low || high < greatest; }

  void normalise(Span<Real> values) const {
    constexpr Real kTail = 0.5, kGap = 0.1;
    const Real start = low, span = high - low;
    if (!has_outlier()) {
      for (Real& value : values) value = least<Real>(1, most<Real>(0, (value / 2 - start) / span));
      return;
    }
    const Real before = finite(smallest) ? 0 : kGap, after = finite(greatest) ? 0 : kGap;
    const Real first = finite(smallest) ? smallest : low, last = finite(greatest) ? greatest : high;
    const Real below = (first < low) * kTail, above = (high < last) * kTail,
               whole = most(below, above);
    for (Real& value : values) {
      const Real share = (value / 2 - start) / span;
      const Real over = above * (1 - kTail / (kTail + most<Real>(0, share - 1)));
      const Real under = below * (kTail / (kTail + most<Real>(0, -share)));
      const Real linear =
          whole * least<Real>(1, most<Real>(0, (value / 2 - first) / (last - first)));
      const Real middle = before + least(1 + after, most(-before, share));
      value = (middle + over + under + linear) / (1 + before + after + below + above + whole);
    }
  }
};

template <class Real>
Range<Real> usual_range(Table<const Real> f, Size objective) {
  Array<Real> column(f.rows);
  for (Size i = 0; i < f.rows; ++i) column[i] = f[i][objective];
  return Range<Real>::usual(column, f.columns);
}

template <class Real>
void usual_ranges(Arguments& arguments, Results& results) {
  const auto f = arguments.table<Real>();
  const auto smallest = results.vector<Real>(f.columns), low = results.vector<Real>(f.columns);
  const auto high = results.vector<Real>(f.columns), greatest = results.vector<Real>(f.columns);
  for (Size k = 0; k < f.columns; ++k) {
    const auto range = usual_range(f, k);
    smallest[k] = range.smallest, low[k] = range.low;
    high[k] = range.high, greatest[k] = range.greatest;
  }
}

}  // namespace moga
