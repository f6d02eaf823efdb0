// Simulated binary crossover. `breeding.py` defines it.
//
// The genes that cross are gathered in flat arrays, which fill every lane of the costly powers.
#pragma once

#include "random.h"

namespace moga {

constexpr Size kGenesInBlock = 2048;  // so that a block's arrays stay in the fastest caches

template <class Real>
struct Family {
  const Real* parents[2];
  Real* children[2];
};

template <class Real>
struct Sbx {
  Span<const Real> lb, ub;
  Real rate, index;
  bool exchange;

  template <class Families>
  void cross(Key key, Size pairs, Families family) const {
    const Size each = parts_of(kGenesInBlock, most<Size>(lb.size, 1));
    in_blocks(pairs, each, 8 * pairs * lb.size,
              [&](Size start, Size stop) { cross_block(Random(key, start), start, stop, family); });
  }

 private:
  template <class Families>
  void cross_block(Random random, Size start, Size stop, Families family) const {
    const Size n = lb.size, room = in_whole_lanes<Real>((stop - start) * n + 1);
    // Row 0 is for the lower child and row 1 for the upper.
    Matrix<Real> parent(2, room), bound(2, room), beta(2, room);
    Matrix<Real*> child(2, room);
    Array<Real> luck(room), exponent(room);
    Size count = 0;
    for (Size pair = start; pair < stop; ++pair) {
      const auto [parents, children] = family(pair);
      for (int side : {0, 1}) std::copy_n(parents[side], n, children[side]);
      if (!(unit<Real>(random.word()) < rate)) continue;
      for (Size first = 0; first < n; first += 64) {
        for (auto coins = random.word() >> most<Size>(first + 64 - n, 0); coins;
             coins &= coins - 1) {
          const Size k = first + __builtin_ctzll(coins);
          const Real a = parents[0][k], b = parents[1][k];
          const std::uint64_t word = random.word();
          const bool first_is_upper = exchange ? word & 1 : a > b;
          parent[0][count] = least(a, b), parent[1][count] = most(a, b);
          bound[0][count] = lb[k], bound[1][count] = ub[k];
          child[first_is_upper][count] = children[0] + k;
          child[!first_is_upper][count] = children[1] + k;
          luck[count] = unit<Real>(word);
          count += std::abs(a - b) > 0;
        }
      }
    }

    const Size padded = in_whole_lanes<Real>(count);
    for (Real* row : {parent[0], parent[1], bound[0], bound[1], luck.data}) {
      std::fill(row + count, row + padded, 0);
    }
    const Real power = index + 1, root = 1 / power, *low = parent[0], *high = parent[1];
    for (int side : {0, 1}) {
      const Real sign = side ? 1 : -1, *own = parent[side], *limit = bound[side];
      const Span<Real> t{beta[side], padded};
#pragma omp simd
      for (Size i = 0; i < padded; ++i) {
        t[i] = 1 + 2 * most<Real>(0, sign * (limit[i] - own[i]) / (high[i] - low[i]));
      }
      raise(t, [=](Size) { return -power; });
#pragma omp simd
      for (Size i = 0; i < padded; ++i) {
        const Real u = luck[i] * (2 - t[i]);
        t[i] = least(u, 2 - u), exponent[i] = u <= 1 ? root : -root;
      }
      raise(t, [&](Size i) { return exponent[i]; });
#pragma omp simd
      for (Size i = 0; i < padded; ++i) {
        const Real moved = (low[i] + high[i] + sign * t[i] * (high[i] - low[i])) / 2;
        t[i] = clip(moved, bound[0][i], bound[1][i]);
      }
      for (Size i = 0; i < count; ++i) *child[side][i] = t[i];
    }
  }
};

template <class Real>
void sbx(Arguments& arguments, Results& results) {
  const Key key = Key::from(arguments);
  const auto a = arguments.table<Real>(), b = arguments.table<Real>(a.rows, a.columns);
  const Sbx<Real> sbx{arguments.vector<Real>(a.columns), arguments.vector<Real>(a.columns),
                      arguments.scalar<Real>(), arguments.scalar<Real>(), arguments.scalar<bool>()};
  const auto c = results.table<Real>(a.rows, a.columns), d = results.table<Real>(a.rows, a.columns);
  sbx.cross(key, a.rows, [&](Size i) { return Family<Real>{{a[i], b[i]}, {c[i], d[i]}}; });
}

}  // namespace moga
