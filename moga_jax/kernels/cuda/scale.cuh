// The robust range of an objective, which an outlier does not set. `scale.py` defines it.
#pragma once

#include "pairs.cuh"

Range<Real> find_full_range(Real value) { return Range<Real>::over(extent_in_block(value)); }

// Returns the robust range of the threads' finite values, whose full range is `whole`.
Range<Real> find_robust_range(Real value, Range<Real> whole, int objectives) {
  if (!(whole.high > whole.low)) return whole;
  const int count = count_in_block(finite(value)), parts = maximum(objectives, 2) + 1;
  const Real known = finite(value) ? value : kNaN<Real>;
  const Extent<Real> gap = whole.gap_around(sum_in_block(finite(value) ? value : 0) / count);
  if (minimum(count_in_block(known < gap.low), count_in_block(known > gap.high)) * parts > count)
    return whole;

  const Real half = finite(value) ? value / 2 : kInfinity;
  const Real* const halves = put_in_order(half, compare(half).before().count());
  const int last = count - 1, outer = count / parts;
  Range<Real> range = whole;
  int low = 0, high = last;
  while (low < last && halves[low] == range.smallest) ++low;
  while (high > 0 && halves[high] == range.greatest) --high;
  range.cut(halves[outer], halves[last - outer], {halves[low], halves[high]});
  return range;
}
