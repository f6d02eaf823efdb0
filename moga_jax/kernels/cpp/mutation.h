// Polynomial mutation. `breeding.py` defines it.
//
// The gaps between mutated genes are geometric, so only those genes cost anything.
#pragma once

#include "random.h"

namespace moga {

template <class Real>
struct PolynomialMutation {
  Span<const Real> lb, ub, span;
  Span<const bool> integers;
  Real rate, index;

  void mutate(Key key, Table<Real> x) const {
    if (!(rate > 0)) return;
    const Size genes = x.flat().size, each = 1 << 16;
    in_blocks(genes, each, 30 * least<Real>(rate, 1) * genes, [&](Size start, Size stop) {
      Random random(key, start);
      const Real scale = kLn2 / std::log1p(-least<double>(rate, 1));
      for (Size place = start - 1; place < stop;) {
        std::uint32_t words[2 * kBatch];
        Index gaps[kBatch], places[kBatch], count = 0;
        random.fill({words, 2 * kBatch});
#pragma omp simd
        for (Size i = 0; i < kBatch; ++i)
          gaps[i] = least<Real>(each, log2(unit<Real>(words[i])) * scale);
        for (Index gap : gaps) places[count] = (place += gap + 1) - start, count += place < stop;
        change(x.data + start, start % x.columns, {places, count}, words + kBatch);
      }
    });
  }

 private:
  static constexpr Size kBatch = 64;

  // `genes` begins in the column `first`.
  void change(Real* genes, Index first, Span<const Index> places,
              const std::uint32_t* words) const {
    Real room[kBatch], variate[kBatch], steps[kBatch];
    Index column[kBatch];
    const Span<Real> step{steps, in_whole_lanes<Real>(places.size)};
    for (Size i = 0; i < places.size; ++i) {
      const Size k = column[i] = std::uint32_t(first + places[i]) % std::uint32_t(lb.size);
      const Real value = genes[places[i]], rooms[] = {ub[k] - value, value - lb[k]};
      room[i] = rooms[words[i] & 1], step[i] = span[k];
    }
    for (Size i = places.size; i < step.size; ++i) room[i] = step[i] = 1;
    for (Size i = 0; i < step.size; ++i) {
      room[i] = most<Real>(0, least<Real>(1, room[i] / step[i]));
      variate[i] = unit<Real>(words[i]);
    }

    const Real power = index + 1, root = 1 / power;
    for (Size i = 0; i < step.size; ++i) step[i] = 1 - room[i];
    raise(step, [=](Size) { return power; });
    for (Size i = 0; i < step.size; ++i) step[i] = variate[i] + (1 - variate[i]) * step[i];
    raise(step, [=](Size) { return root; });
#pragma omp simd
    for (Size i = 0; i < step.size; ++i) {
      const Real series = (1 - variate[i]) * room[i] * (1 - variate[i] * room[i] * index / 2);
      step[i] = room[i] < kEps<float> ? 1 : room[i] * power < Real(0.01) ? series : 1 - step[i];
    }

    for (Size i = 0; i < places.size; ++i) {
      const Size k = column[i];
      if (!(span[k] > 0)) continue;
      Real& value = genes[places[i]];
      const bool down = words[i] & 1;
      const Real length = step[i] * span[k];
      value = integers && integers[k] ? jumped(value, length, down, lb[k], ub[k])
                                      : clip(value + (1 - 2 * down) * length, lb[k], ub[k]);
    }
  }

  // A whole number moves by at least 1, and turns back at a bound.
  static Real jumped(Real value, Real length, bool down, Real lb, Real ub) {
    const Real start = std::rint(value), jump = most<Real>(1, std::rint(length));
    down = down ? start - 1 >= lb : start + 1 > ub;
    return clip(start + (down ? -jump : jump), std::ceil(lb), std::floor(ub));
  }
};

template <class Real>
void polynomial_mutation(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const auto x = arguments.table<Real>();
  const Size n = x.columns;
  const PolynomialMutation<Real> mutation{
      arguments.vector<Real>(n),          arguments.vector<Real>(n), arguments.vector<Real>(n),
      arguments.optional_vector<bool>(n), arguments.scalar<Real>(),  arguments.scalar<Real>()};
  const auto moved = results.table<Real>(x.rows, n);
  std::copy_n(x.data, x.rows * n, moved.data);
  mutation.mutate(key, moved);
}

}  // namespace moga
