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

  // `parents(pair)` gives two rows. Their children go to that row of `first` and of `second`.
  template <class Parents>
  void cross(Key key, Parents parents, Table<Real> first, Table<Real> second) const {
    const Size each = parts_of(kGenesInBlock, most<Size>(lb.size, 1));
    in_blocks(first.rows, each, 8 * first.flat().size, [&](Size start, Size stop) {
      for (Size pair = start; pair < stop; ++pair) {
        const auto [a, b] = parents(pair);
        copy_row(a, lb.size, first[pair]), copy_row(b, lb.size, second[pair]);
      }
      cross_block(Random(key, start), stop - start, first[start], second[start]);
    });
  }

 private:
  static constexpr Size kStretch = 32;
  static constexpr Real kZeros[kStretch] = {};

  void cross_block(Random random, Size pairs, Real* first, Real* second) const {
    const Size n = lb.size, room = pairs * n + kStretch;
    Array<Index> places(room);
    Array<Real> a(room), b(room), low(room), high(room);
    Size count = 0;
    for (Size pair = 0; pair < pairs; ++pair) {
      const std::uint64_t mated = -std::uint64_t(unit<Real>(random.word()) < rate);
      for (Size start = 0; start < n; start += 64) {
        auto coins = (random.word() & mated) >> most<Size>(start + 64 - n, 0);
        for (; coins; coins &= coins - 1, ++count) {
          const Size k = start + __builtin_ctzll(coins), place = places[count] = pair * n + k;
          a[count] = first[place], b[count] = second[place];
          low[count] = lb[k], high[count] = ub[k];
        }
      }
    }
    for (Real* row : {a.data, b.data, low.data, high.data})
      std::copy_n(kZeros, kStretch, row + count);
    Array<std::uint32_t> words(count + kStretch);
    random.fill(words);
    for (Size i = 0; i < count; i += kStretch)
      cross_genes(&a[i], &b[i], &low[i], &high[i], &words[i]);
    for (Size i = 0; i < count; ++i) first[places[i]] = a[i], second[places[i]] = b[i];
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
      for (Size i = 0; i < kStretch; ++i) near += (t[side][i] < far) & (a[i] != b[i]);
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
