// The differential steps of `adaptive`. `differential.py` defines them.
//
// Each child costs only the kind of step that it takes. The random numbers are the JAX form's.
#pragma once

#include "random.h"
#include "scale.h"

namespace moga {

enum Kind { kSbx, kNear, kDistant, kSparse, kRedraw, kSbxAndMutation };

// Returns `number` modulo `divisor`, for `number` >= 0. Unlike `%`, it vectorises.
inline Index take_remainder(Index number, Index divisor) {
  return number - Index(double(number) / divisor) * divisor;
}

// Finds the other member with the nearest objectives, in each of some random groups.
template <class Real>
class Neighbours {
 public:
  static constexpr Size kGroups = 8;

  Neighbours(Key key, Table<const Real> f)
      : f_(f),
        scale_(f.columns),
        rows_(kGroups * minimum<Size>(12, ceil_div(f.rows, kGroups))),
        rivals_(f.columns, rows_.size) {
    std::uint32_t word;
    fill_bits(key, {&word, 1});
    const Size start = (word >> 1) % f.rows, stride = maximum<Size>(f.rows / rows_.size, 1);
    for (Index i = 0; i < rows_.size; ++i) rows_[i] = take_remainder(start + i * stride, f.rows);
    Array<Real> column(f.rows);
    for (Size k = 0; k < f.columns; ++k) {
      for (Size i = 0; i < f.rows; ++i) column[i] = f[i][k];
      const Real width = find_robust_range<Real>(column, f.columns).width();
      scale_[k] = width > 0 ? 1 / width : 0;
      for (Size i = 0; i < rows_.size; ++i) rivals_[k][i] = column[rows_[i]] * scale_[k];
    }
  }

  void find(Index row, Index* found) const {
    constexpr Size kWidth = kLanes<Real> < kGroups ? kLanes<Real> : kGroups;
    using Some = typename LanesOf<Real, kWidth * sizeof(Real)>::type;
    for (Size group = 0; group < kGroups; group += kWidth) {
      Some nearest = kInf<Real> - Some{}, place{};
      with_constant(f_.columns, [&](auto m) {
        for (Index i = group; i < rows_.size; i += kGroups) {
          Some square{}, rival;
          for (Size k = 0; k < m; ++k) {
            std::memcpy(&rival, rivals_[k] + i, sizeof rival);
            const Some gap = rival - f_[row][k] * scale_[k];
            square += gap * gap;
          }
          const auto nearer = (square > 0) & (square < nearest);
          nearest = nearer ? square : nearest, place = nearer ? Real(i - group) - Some{} : place;
        }
      });
      for (Size i = 0; i < kWidth; ++i) found[group + i] = rows_[Index(place[i]) + group + i];
    }
  }

 private:
  Table<const Real> f_;
  Array<Real> scale_;
  Array<Index> rows_;
  Matrix<Real> rivals_;
};

// Sets `child` to `own` plus a random combination of the steps to its `near` neighbours.
template <class Real>
void combine_neighbour_steps(Table<const Real> population, const Index* near, Real pull,
                             std::uint32_t coins, const Real* own, Real* child) {
  constexpr Size kCount = Neighbours<Real>::kGroups;
  constexpr Real kScatter = 1.1 / 2.8284271247461903;
  Real weights[kCount];
  const Real* rows[kCount];
  const Real mean = Real(2 * __builtin_popcount(coins % (1 << kCount)) - kCount) / kCount;
  for (Size j = 0; j < kCount; ++j) {
    weights[j] = kScatter * (Real(Index(coins >> j & 1) * 2 - 1) - mean) + pull / kCount;
    rows[j] = population[near[j]];
  }
  fill_row(child, population.columns, [&](auto at) {
    decltype(at(own)) step{};
    for (Size j = 0; j < kCount; ++j) step += weights[j] * (at(rows[j]) - at(own));
    return at(own) + step;
  });
}

// Sets `moved` to each of the `parents` after its kind of step, and `variate` to uniform numbers.
template <class Real>
void take_steps(Key key, Table<const Real> population, Table<const Real> f,
                Span<const Index> parents, Span<const Index> kinds, Table<const Index> others,
                Span<const Real> lb, Span<const Real> ub, Table<Real> moved, Span<Real> variate) {
  const Size size = parents.size, n = population.columns;
  require(n > 0 && population.rows > 0, "there is no member or no variable");
  require_rows(parents, population.rows), require_rows(others.flat(), population.rows);
  Array<Real> span(n);
  for (Size k = 0; k < n; ++k) {
    double sum = 0;
    const bool bounded = finite(ub[k] - lb[k]);
    for (Size i = 0; !bounded && i < population.rows; ++i) sum += std::abs(population[i][k]);
    const Real width = bounded ? ub[k] - lb[k] : 4 * sum / population.rows;
    span[k] = width > 0 ? width : 1;
  }
  const Neighbours<Real> neighbours(key.stream(1), f);
  Array<std::uint32_t> bits(2 * size);
  fill_bits(key.stream(2), bits);
  in_blocks(size, 256, 2 * size * n, [&](Size start, Size stop) {
    Array<std::uint32_t> coins(pad_to_lanes<Index>(n + 1));
    for (Size i = start; i < stop; ++i) variate[i] = to_uniform<Real>(bits[size + i]);
    // Kind by kind, since a branch on each child's kind would be mispredicted.
    auto for_kind = [&](auto is_wanted, auto step) {
      for (Size i :
           find_indices(stop - start, [&](Index i) { return is_wanted(kinds[start + i]); })) {
        i += start;
        step(i, to_uniform<Real>(bits[i]), population[parents[i]], moved[i]);
      }
    };
    auto is = [](Kind wanted) { return [=](Index kind) { return kind == wanted; }; };
    auto factor_of = [](Real u) { return Real(0.2) + Real(0.8) * u; };
    for_kind([](Index kind) { return (kind < kNear) | (kind >= kRedraw); },
             [&](Size, Real, const Real* own, Real* child) { copy_row(own, n, child); });
    for_kind(is(kNear), [&](Size i, Real u, const Real* own, Real* child) {
      Index near[neighbours.kGroups];
      neighbours.find(parents[i], near);
      combine_neighbour_steps(population, near, u, bits[i], own, child);
    });
    for_kind(is(kDistant), [&](Size i, Real u, const Real* own, Real* child) {
      const Real *to = population[others[0][i]], *from = population[others[1][i]];
      fill_row(child, n, [&](auto at) { return at(own) + factor_of(u) * (at(to) - at(from)); });
    });
    Array<Real> chances(coins.size);
    for_kind(is(kSparse), [&](Size i, Real u, const Real* own, Real* child) {
      fill_bits(key.stream(3), coins, i * (n + 1));
      for (Size k = 0; k < coins.size; ++k) chances[k] = to_uniform<float>(coins[k]);
      const Real *a = population[others[0][i]], *b = population[others[1][i]];
      const Real length = variate[i] < Real(0.5) ? 1 : factor_of(u);
      fill_row(child, n, [&](auto at) {
        return at(&chances[1]) < Real(0.1f) ? at(own) + length * (at(a) - at(b)) : at(own);
      });
      const Size k = (coins[0] >> 1) % std::uint32_t(n);
      child[k] = own[k] + length * (a[k] - b[k]);
    });
    for_kind(is(kRedraw), [&](Size i, Real u, const Real* own, Real* child) {
      const Size k = minimum<Size>(u * n, n - 1);
      child[k] += (finite(ub[k] - lb[k]) ? lb[k] - own[k] : -span[k] / 2) + variate[i] * span[k];
    });
  });
}

template <class Real>
void take_differential_steps(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const auto population = arguments.table<Real>(), f = arguments.table<Real>(population.rows);
  const auto parents = arguments.vector<Index>();
  const Size size = parents.size, n = population.columns;
  const auto kinds = arguments.vector<Index>(size);
  const auto others = arguments.table<Index>(2, size);
  const auto lb = arguments.vector<Real>(n), ub = arguments.vector<Real>(n);
  const auto moved = results.table<Real>(size, n), variate = results.table<Real>(size, 1);
  take_steps(key, population, f, parents, kinds, others, lb, ub, moved, variate.flat());
}

}  // namespace moga
