// The adaptive algorithm's steps. `differential.py` defines them.
//
// Each child costs only the kind of step that it takes. The random numbers are the JAX form's.
#pragma once

#include "random.h"

namespace moga {

enum Kind { kNone, kNear, kDistant, kSparse, kRedraw };

// The nearest other member in each of two random groups.
template <class Real>
class Neighbours {
 public:
  Neighbours(Key key, Table<const Real> population, Span<const Real> span)
      : scale_(span.size),
        rows_(2 * least<Size>(kMost / 2, population.rows / 8 + 1)),
        rivals_(span.size, kRoom) {
    for (Size k = 0; k < span.size; ++k) scale_[k] = 1 / span[k];
    key.fill(rows_);
    for (auto& row : rows_) row = (row >> 1) % population.rows;
    for (Size i = 0; i < kRoom; ++i) {
      const Real* rival = population[rows_[least(i, rows_.size - 1)]];
      for (Size k = 0; k < span.size; ++k) rivals_[k][i] = rival[k] * scale_[k];
    }
  }

  std::pair<Index, Index> of(const Real* x) const {
    Real squares[kRoom];
    for (Size i = 0; i < kRoom; i += kLanes<Real>) {
      Lanes<Real> sum{};
      for (Size k = 0; k < scale_.size; ++k) {
        const Lanes<Real> gap = load(rivals_[k] + i) - x[k] * scale_[k];
        sum += gap * gap;
      }
      store(squares + i, sum > 0 ? sum : in_all_lanes(kInf<Real>));
    }
    Index found[2];
    for (Size group : {0, 1}) {
      Real nearest = squares[group];
      Size best = group;
      for (Size i = group; i < rows_.size; i += 2) {
        best += (i - best) * (squares[i] < nearest), nearest = least(nearest, squares[i]);
      }
      found[group] = rows_[best];
    }
    return {found[0], found[1]};
  }

 private:
  static constexpr Size kMost = 24, kRoom = in_whole_lanes<Real>(kMost);
  Array<Real> scale_;
  Array<std::uint32_t> rows_;
  Matrix<Real> rivals_;
};

template <class Real>
void stepped(Arguments& arguments, Results& results) {
  const Key key = Key::from(arguments);
  const auto x = arguments.table<Real>();
  const Size size = x.rows, n = x.columns;
  const auto kinds = arguments.vector<Index>(size);
  const auto population = arguments.table<Real>(kAny, n);
  const auto others = arguments.table<Index>(2, size);
  const auto lb = arguments.vector<Real>(n), ub = arguments.vector<Real>(n);
  const auto moved = results.table<Real>(size, n), variate = results.table<Real>(size, 1);
  require(n > 0 && population.rows > 0, "there is no member or no variable");
  for (Index row : others.flat()) require(row >= 0 && row < population.rows, "a row is missing");

  Array<Real> span(n);
  for (Size k = 0; k < n; ++k) {
    double sum = 0;
    const bool bounded = finite(ub[k] - lb[k]);
    for (Size i = 0; !bounded && i < population.rows; ++i) sum += std::abs(population[i][k]);
    const Real width = bounded ? ub[k] - lb[k] : 4 * sum / population.rows;
    span[k] = width > 0 ? width : 1;
  }
  const Neighbours<Real> neighbours(key.stream(1), population, span);
  Array<std::uint32_t> drawn(2 * size);
  key.stream(2).fill(drawn);
  in_blocks(size, 256, 2 * size * n, [&](Size start, Size stop) {
    Array<std::uint32_t> coins(in_whole_lanes<Index>(n + 1));
    for (Size i = start; i < stop; ++i) {
      const Real u = unit<Real>(drawn[i]), v = variate[i][0] = unit<Real>(drawn[size + i]);
      const Real factor = Real(0.2) + Real(0.8) * u, *own = x[i];
      Real* child = moved[i];
      copy_row(own, n, child);
      if (kinds[i] == kNear || kinds[i] == kDistant) {
        const auto [a, b] =
            kinds[i] == kNear ? neighbours.of(own) : std::pair(others[0][i], others[1][i]);
        const Real *to = population[a], *from = population[b];
#pragma omp simd
        for (Size k = 0; k < n; ++k) child[k] = own[k] + factor * (to[k] - from[k]);
      } else if (kinds[i] == kSparse) {
        key.stream(3).fill(coins, i * (n + 1));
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
