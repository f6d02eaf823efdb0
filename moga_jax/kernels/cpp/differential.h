// The adaptive algorithm's steps. `differential.py` defines them.
//
// Each child costs only the kind of step that it takes. The random numbers are the JAX form's.
#pragma once

#include "random.h"
#include "scale.h"

namespace moga {

enum Kind { kNone, kNear, kDistant, kSparse, kRedraw };

// The other member with the nearest objectives, in each of some groups.
template <class Real>
class Neighbours {
 public:
  static constexpr Size kGroups = 8;

  Neighbours(Key key, Table<const Real> f)
      : f_(f),
        scale_(f.columns),
        rows_(kGroups * least<Size>(12, parts_of(f.rows, kGroups))),
        rivals_(f.columns, rows_.size) {
    std::uint32_t word;
    fill_words(key, {&word, 1});
    const Size start = (word >> 1) % f.rows, stride = most<Size>(f.rows / rows_.size, 1);
    for (Index i = 0; i < rows_.size; ++i) rows_[i] = Index(start + i * stride) % Index(f.rows);
    Array<Real> column(f.rows);
    for (Size k = 0; k < f.columns; ++k) {
      for (Size i = 0; i < f.rows; ++i) column[i] = f[i][k];
      const Real width = usual_range<Real>(column, f.columns).width();
      scale_[k] = width > 0 ? 1 / width : 0;
      for (Size i = 0; i < rows_.size; ++i) rivals_[k][i] = column[rows_[i]] * scale_[k];
    }
  }

  void of(Index row, Index* found) const {
    constexpr Size kWidth = kLanes<Real> < kGroups ? kLanes<Real> : kGroups;
    typedef Real Some __attribute__((vector_size(kWidth * sizeof(Real))));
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

template <class Real>
void among(Table<const Real> population, const Index* near, Real pull, std::uint32_t coins,
           const Real* own, Real* child) {
  constexpr Size kCount = Neighbours<Real>::kGroups;
  constexpr Real kScatter = 1.1 / 2.8284271247461903;
  Real weights[kCount];
  const Real* rows[kCount];
  const Real mean = Real(2 * __builtin_popcount(coins % (1 << kCount)) - kCount) / kCount;
  for (Size j = 0; j < kCount; ++j) {
    weights[j] = kScatter * (Real(Index(coins >> j & 1) * 2 - 1) - mean) + pull / kCount;
    rows[j] = population[near[j]];
  }
  const Size n = population.columns;
  auto move = [&](auto at) {
    decltype(at(own)) step{};
    for (Size j = 0; j < kCount; ++j) step += weights[j] * (at(rows[j]) - at(own));
    return at(own) + step;
  };
  for (Size k = 0; k < n; k += n < kLanes<Real> ? 1 : kLanes<Real>) {
    const Size start = least(k, n - kLanes<Real>);
    if (start < 0) child[k] = move([&](const Real* row) { return row[k]; });
    if (start >= 0) store(child + start, move([&](const Real* row) { return load(row + start); }));
  }
}

template <class Real>
void stepped(Arguments& arguments, Results& results) {
  const Key key = take_key(arguments);
  const auto population = arguments.table<Real>(), f = arguments.table<Real>(population.rows);
  const auto parents = arguments.vector<Index>();
  const Size size = parents.size, n = population.columns;
  const auto kinds = arguments.vector<Index>(size);
  const auto others = arguments.table<Index>(2, size);
  const auto lb = arguments.vector<Real>(n), ub = arguments.vector<Real>(n);
  const auto moved = results.table<Real>(size, n), variate = results.table<Real>(size, 1);
  require(n > 0 && population.rows > 0, "there is no member or no variable");
  for (auto rows : {parents, others.flat()}) {
    for (Index row : rows) require(row >= 0 && row < population.rows, "a row is missing");
  }

  Array<Real> span(n);
  for (Size k = 0; k < n; ++k) {
    double sum = 0;
    const bool bounded = finite(ub[k] - lb[k]);
    for (Size i = 0; !bounded && i < population.rows; ++i) sum += std::abs(population[i][k]);
    const Real width = bounded ? ub[k] - lb[k] : 4 * sum / population.rows;
    span[k] = width > 0 ? width : 1;
  }
  const Neighbours<Real> neighbours(key.stream(1), f);
  Array<std::uint32_t> drawn(2 * size);
  fill_words(key.stream(2), drawn);
  in_blocks(size, 256, 2 * size * n, [&](Size start, Size stop) {
    Array<std::uint32_t> coins(in_whole_lanes<Index>(n + 1));
    for (Size i = start; i < stop; ++i) {
      const Real u = unit<Real>(drawn[i]), v = variate[i][0] = unit<Real>(drawn[size + i]);
      const Real factor = Real(0.2) + Real(0.8) * u, *own = population[parents[i]];
      Real* child = moved[i];
      copy_row(own, n, child);
      if (kinds[i] == kNear) {
        Index near[neighbours.kGroups];
        neighbours.of(parents[i], near);
        among(population, near, u, drawn[i], own, child);
      } else if (kinds[i] == kDistant) {
        const Real *to = population[others[0][i]], *from = population[others[1][i]];
#pragma omp simd
        for (Size k = 0; k < n; ++k) child[k] = own[k] + factor * (to[k] - from[k]);
      } else if (kinds[i] == kSparse) {
        fill_words(key.stream(3), coins, i * (n + 1));
        coins[1 + (coins[0] >> 1) % n] = 0;
        const Real *a = population[others[0][i]], *b = population[others[1][i]];
        const Real length = v < Real(0.5) ? 1 : factor;
#pragma omp simd
        for (Size k = 0; k < n; ++k) {
          const Real step = length * (a[k] - b[k]);
          child[k] = own[k] + (unit<float>(coins[k + 1]) < 0.1f ? step : 0);
        }
      } else if (kinds[i] == kRedraw) {
        const Size k = least<Size>(u * n, n - 1);
        child[k] += (finite(ub[k] - lb[k]) ? lb[k] - own[k] : -span[k] / 2) + v * span[k];
      }
    }
  });
}

}  // namespace moga
