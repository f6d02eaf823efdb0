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

  // Mutates each gene of `x` in place with probability `rate`.
  void mutate(Key key, Table<Real> x) const {
    if (!(rate > 0)) return;
    const Size genes = x.flat().size, each = 1 << 16;
    in_blocks(genes, each, 30 * minimum<Real>(rate, 1) * genes, [&](Size start, Size stop) {
      Random random(key, start);
      const Real scale = kLn2 / std::log1p(-minimum<double>(rate, 1));
      for (Size position = start - 1; position < stop;) {
        std::uint32_t bits[2 * kBatch];
        Index gaps[kBatch], positions[kBatch], count = 0;
        random.fill({bits, 2 * kBatch});
#pragma omp simd
        for (Size i = 0; i < kBatch; ++i)
          gaps[i] = minimum<Real>(each, log2(to_uniform<Real>(bits[i])) * scale);
        for (Index gap : gaps)
          positions[count] = (position += gap + 1) - start, count += position < stop;
        mutate_genes(x.data + start, start % x.columns, {positions, count}, bits + kBatch);
      }
    });
  }

 private:
  static constexpr Size kBatch = 64;

  // Mutates the genes at `positions`. `genes` begins in the column `first`.
  void mutate_genes(Real* genes, Index first, Span<const Index> positions,
                    const std::uint32_t* bits) const {
    Real to_bound[kBatch], variate[kBatch], steps[kBatch];
    Index column[kBatch];
    const Span<Real> step{steps, pad_to_lanes<Real>(positions.size)};
    for (Size i = 0; i < positions.size; ++i) {
      const Size k = column[i] = std::uint32_t(first + positions[i]) % std::uint32_t(lb.size);
      const Real value = genes[positions[i]], to_bounds[] = {ub[k] - value, value - lb[k]};
      to_bound[i] = to_bounds[bits[i] & 1], step[i] = span[k];
    }
    for (Size i = positions.size; i < step.size; ++i) to_bound[i] = step[i] = 1;
    for (Size i = 0; i < step.size; ++i) {
      to_bound[i] = maximum<Real>(0, minimum<Real>(1, to_bound[i] / step[i]));
      variate[i] = to_uniform<Real>(bits[i]);
    }

    const Real power = index + 1, root = 1 / power;
    for (Size i = 0; i < step.size; ++i) step[i] = 1 - to_bound[i];
    raise(step, [=](Size) { return power; });
    for (Size i = 0; i < step.size; ++i) step[i] = variate[i] + (1 - variate[i]) * step[i];
    raise(step, [=](Size) { return root; });
#pragma omp simd
    for (Size i = 0; i < step.size; ++i) {
      const Real series =
          (1 - variate[i]) * to_bound[i] * (1 - variate[i] * to_bound[i] * index / 2);
      step[i] = to_bound[i] < kEps<float>          ? 1
                : to_bound[i] * power < Real(0.01) ? series
                                                   : 1 - step[i];
    }

    for (Size i = 0; i < positions.size; ++i) {
      const Size k = column[i];
      if (!(span[k] > 0)) continue;
      Real& value = genes[positions[i]];
      const bool down = bits[i] & 1;
      const Real length = step[i] * span[k];
      value = integers && integers[k] ? jump_to_integer(value, length, down, lb[k], ub[k])
                                      : clip(value + (1 - 2 * down) * length, lb[k], ub[k]);
    }
  }

  // Moves an integer by at least 1, and turns it back at a bound.
  static Real jump_to_integer(Real value, Real length, bool down, Real lb, Real ub) {
    const Real start = std::rint(value), jump = maximum<Real>(1, std::rint(length));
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
