// Simulated binary crossover. `breeding.py` defines it.
//
// The genes that cross are gathered in flat arrays, which fill every lane of the costly powers.
#pragma once

#include "random.h"

namespace moga {

constexpr Size kGenesInBlock = 2048;  // so that a block's arrays stay in the fastest caches

template <class Real>
struct Sbx {
  Span<const Real> lb, ub;
  Real rate, index;
  bool exchange;

  // Crosses pairs of parents. `parents(pair)` returns two rows, whose children go to that row of
  // `first` and of `second`.
  template <class Parents>
  void cross(Key key, Parents parents, Table<Real> first, Table<Real> second) const {
    const Size each = ceil_div(kGenesInBlock, maximum<Size>(lb.size, 1));
    in_blocks(first.rows, each, 8 * first.flat().size, [&](Size start, Size stop) {
      with_constant(lb.size, [&](auto n) {
        for (Size pair = start; pair < stop; ++pair) {
          const auto [a, b] = parents(pair);
          copy_row(a, n, first[pair]), copy_row(b, n, second[pair]);
        }
      });
      cross_block(Random(key, start), stop - start, first[start], second[start]);
    });
  }

 private:
  static constexpr Size kChunk = 16;  // genes, which fill whole vectors with any instruction set

  // The parents' genes that cross, and their bounds.
  struct Genes {
    Array<Real> a, b, low, high;
  };

  // Draws which genes of a block cross, gathers them, crosses them and puts them back.
  void cross_block(Random random, Size pairs, Real* first, Real* second) const {
    const Size n = lb.size, bits_per_pair = 1 + ceil_div(n, 32);
    Index unlike = 0;
    for (Size k = 0; k < n; ++k) unlike += (lb[k] != lb[0]) | (ub[k] != ub[0]);
    Array<Index> positions(pairs * n + 8), columns(unlike ? positions.size : 0);
    Array<std::uint32_t> pair_bits(pairs * bits_per_pair);
    random.fill(pair_bits);
    Size count = 0;
    for (Size pair = 0; pair < pairs; ++pair) {
      const std::uint32_t *own = &pair_bits[pair * bits_per_pair],
                          mated = -(to_uniform<Real>(*own) < rate);
      for (Size start = 0; start < n; start += 32) {
        const Size some = minimum<Size>(n - start, 32);
        const std::uint32_t coins = (*++own & mated) >> (32 - some);
        if (unlike) append_set_bits(&columns[count], coins, some, start);
        count = append_set_bits(&positions[count], coins, some, pair * n + start) - positions.data;
      }
    }
    if (!count) return;
    const Size size = ceil_div(count, kChunk) * kChunk;
    const Genes genes{Array<Real>(size), Array<Real>(size), {size, lb[0]}, {size, ub[0]}};
    for (Real* end : {genes.a.end(), genes.b.end()}) std::fill_n(end - kChunk, kChunk, 0);
#pragma GCC unroll 4
    for (Size i = 0; i < count; ++i)
      genes.a[i] = first[positions[i]], genes.b[i] = second[positions[i]];
    for (Size i = 0; unlike && i < count; ++i)
      genes.low[i] = lb[columns[i]], genes.high[i] = ub[columns[i]];
    Array<std::uint32_t> bits(size);
    random.fill(bits);
    cross_genes(genes, bits.data);
#pragma GCC unroll 4
    for (Size i = 0; i < count; ++i)
      first[positions[i]] = genes.a[i], second[positions[i]] = genes.b[i];
  }

  // Turns the parents' genes into their children's. Each step goes through all of them, so that
  // many powers are under way at once.
  void cross_genes(const Genes& genes, const std::uint32_t* bits) const {
    Real *a = genes.a.data, *b = genes.b.data, *low = genes.low.data, *high = genes.high.data;
    const Size count = genes.a.size;
    const Real power = index + 1, root = 1 / power;
    // A bound that is so many widths away has no effect.
    const Real far = exp2((Format<Real>::kDigits + 2) / power);
    Matrix<Real> t(2, count);  // for the lower child, and the upper
    Index near_low = 0, near_high = 0;
#pragma omp simd reduction(+ : near_low, near_high)
    for (Size i = 0; i < count; ++i) {
      const Real scale = 2 / std::abs(a[i] - b[i]);
      const Real below = 1 + maximum<Real>(0, (minimum(a[i], b[i]) - low[i]) * scale);
      const Real above = 1 + maximum<Real>(0, (high[i] - maximum(a[i], b[i])) * scale);
      near_low += (below < far) & (a[i] != b[i]), near_high += (above < far) & (a[i] != b[i]);
      t[0][i] = below, t[1][i] = above;
    }
    // Far from both bounds, the two children have the same spread.
    const int last_side = near_low || near_high;
    Array<Real> exponent(count);
    for (int side = 0; side <= last_side; ++side) {
      const Span<Real> own = t.row(side);
      if (side ? near_high : near_low) {
        raise(own, [=](Size) { return -power; });
      } else {
        std::fill(own.begin(), own.end(), 0);
      }
#pragma omp simd
      for (Size i = 0; i < count; ++i) {
        const Real u = to_uniform<Real>(bits[i]) * (2 - own[i]);
        own[i] = minimum(u, 2 - u), exponent[i] = u <= 1 ? root : -root;
      }
      raise(own, [&](Size i) { return exponent[i]; });
    }
    const std::uint32_t swaps = exchange;
#pragma omp simd
    for (Size i = 0; i < count; ++i) {
      const Real sum = a[i] + b[i], width = std::abs(a[i] - b[i]);
      const Real lower = clip((sum - t[0][i] * width) / 2, low[i], high[i]);
      const Real upper = clip((sum + t[last_side][i] * width) / 2, low[i], high[i]);
      const bool first_is_upper = (swaps & bits[i]) | (~swaps & (a[i] > b[i]));
      const Real own = first_is_upper ? upper : lower, other = first_is_upper ? lower : upper;
      a[i] = width > 0 ? own : a[i], b[i] = width > 0 ? other : b[i];
    }
  }
};

template <class Real>
void sbx(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const auto a = arguments.table<Real>(), b = arguments.table<Real>(a.rows, a.columns);
  const Sbx<Real> sbx{arguments.vector<Real>(a.columns), arguments.vector<Real>(a.columns),
                      arguments.scalar<Real>(), arguments.scalar<Real>(), arguments.scalar<bool>()};
  const auto c = results.table<Real>(a.rows, a.columns), d = results.table<Real>(a.rows, a.columns);
  sbx.cross(key, [&](Size i) { return std::pair(a[i], b[i]); }, c, d);
}

}  // namespace moga
