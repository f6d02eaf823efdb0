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
  static constexpr Size kStretch = 32;

  template <class Families>
  void cross_block(Random random, Size start, Size stop, Families family) const {
    const Size n = lb.size, room = (stop - start) * n + kStretch;
    Matrix<Real> parent(2, room), bound(2, room);
    Matrix<Real*> child(2, room);
    Size count = 0;
    for (Size pair = start; pair < stop; ++pair) {
      const auto [parents, children] = family(pair);
      for (int side : {0, 1}) copy_row(parents[side], n, children[side]);
      const std::uint64_t mated = -std::uint64_t(unit<Real>(random.word()) < rate);
      for (Size first = 0; first < n; first += 64) {
        auto coins = (random.word() & mated) >> most<Size>(first + 64 - n, 0);
        for (; coins; coins &= coins - 1) {
          const Size k = first + __builtin_ctzll(coins);
          const Real a = parent[0][count] = parents[0][k], b = parent[1][count] = parents[1][k];
          bound[0][count] = lb[k], bound[1][count] = ub[k];
          child[0][count] = children[0] + k, child[1][count] = children[1] + k;
          count += std::abs(a - b) > 0;
        }
      }
    }
    for (Real* row : {parent[0], parent[1], bound[0], bound[1]})
      std::fill_n(row + count, kStretch, 0);
    Array<std::uint32_t> words(count + kStretch);
    random.fill(words);
    for (Size i = 0; i < count; i += kStretch) {
      cross_genes(parent[0] + i, parent[1] + i, bound[0] + i, bound[1] + i, &words[i]);
    }
    for (Size i = 0; i < count; ++i) *child[0][i] = parent[0][i], *child[1][i] = parent[1][i];
  }

  // Turns `kStretch` genes of the parents `a` and `b` into those of their children.
  void cross_genes(Real* a, Real* b, const Real* low, const Real* high,
                   const std::uint32_t* words) const {
    const Real power = index + 1, root = 1 / power;
    // A bound that is so many widths away has no effect.
    const Real far = exp2((Format<Real>::kDigits + 2) / power);
    Real t[2][kStretch], exponent[kStretch];  // for the lower child, and the upper
#pragma omp simd
    for (Size i = 0; i < kStretch; ++i) {
      const Real scale = 2 / std::abs(a[i] - b[i]);
      t[0][i] = 1 + most<Real>(0, (least(a[i], b[i]) - low[i]) * scale);
      t[1][i] = 1 + most<Real>(0, (high[i] - most(a[i], b[i])) * scale);
    }
    for (int side : {0, 1}) {
      Index near = 0;
      for (Real own : t[side]) near += own < far;
      if (near) raise<Real>({t[side], kStretch}, [=](Size) { return -power; });
#pragma omp simd
      for (Size i = 0; i < kStretch; ++i) {
        const Real u = unit<Real>(words[i]) * (2 - (near ? t[side][i] : 0));
        t[side][i] = least(u, 2 - u), exponent[i] = u <= 1 ? root : -root;
      }
      raise<Real>({t[side], kStretch}, [&](Size i) { return exponent[i]; });
    }
#pragma omp simd
    for (Size i = 0; i < kStretch; ++i) {
      const Real sum = a[i] + b[i], width = std::abs(a[i] - b[i]);
      const Real lower = clip((sum - t[0][i] * width) / 2, low[i], high[i]);
      const Real upper = clip((sum + t[1][i] * width) / 2, low[i], high[i]);
      const bool first_is_upper = (exchange & (words[i] & 1)) | (!exchange & (a[i] > b[i]));
      a[i] = first_is_upper ? upper : lower, b[i] = first_is_upper ? lower : upper;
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
