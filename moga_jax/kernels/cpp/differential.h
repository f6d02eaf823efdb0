// The adaptive algorithm's steps, and what they gain. `differential.py` defines them.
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
      : span_(span),
        rows_(2 * least<Size>(kMost / 2, population.rows / 8 + 1)),
        rivals_(span.size, kRoom) {
    key.fill(rows_);
    for (auto& row : rows_) row = (row >> 1) % population.rows;
    for (Size i = 0; i < kRoom; ++i) {
      const Real* rival = population[rows_[least(i, rows_.size - 1)]];
      for (Size k = 0; k < span.size; ++k) rivals_[k][i] = rival[k] / span[k];
    }
  }

  std::pair<Index, Index> of(const Real* x) const {
    Real squares[kRoom] = {}, nearest[] = {kInf<Real>, kInf<Real>};
    for (Size k = 0; k < span_.size; ++k) {
      const Real own = x[k] / span_[k];
      for (Size i = 0; i < kRoom; i += kLanes<Real>) {
        const Lanes<Real> gap = load(rivals_[k] + i) - own;
        store(squares + i, load(squares + i) + gap * gap);
      }
    }
    std::uint32_t found[] = {rows_[0], rows_[1]};
    for (Size i = 0; i < rows_.size; ++i) {
      const bool nearer = (squares[i] > 0) & (squares[i] < nearest[i % 2]);
      found[i % 2] = nearer ? rows_[i] : found[i % 2];
      nearest[i % 2] = nearer ? squares[i] : nearest[i % 2];
    }
    return {found[0], found[1]};
  }

 private:
  static constexpr Size kMost = 24, kRoom = in_whole_lanes<Real>(kMost);
  Span<const Real> span_;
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
  const auto span = arguments.vector<Real>(n);
  const auto moved = results.table<Real>(size, n), luck = results.table<Real>(size, 1);
  require(n > 0 && population.rows > 0, "there is no member or no variable");
  for (Index row : others.flat()) require(row >= 0 && row < population.rows, "a row is missing");

  const Neighbours<Real> neighbours(key.stream(1), population, span);
  Array<std::uint32_t> drawn(2 * size);
  key.stream(2).fill(drawn);
  in_blocks(size, 256, 2 * size * n, [&](Size start, Size stop) {
    Array<std::uint32_t> coins(in_whole_lanes<Index>(n + 1));
    for (Size i = start; i < stop; ++i) {
      const Real u = unit<Real>(drawn[i]), v = luck[i][0] = unit<Real>(drawn[size + i]);
      const Real factor = Real(0.2) + Real(0.8) * u, *own = x[i];
      Real* child = moved[i];
      std::copy_n(own, n, child);
      if (kinds[i] == kNear || kinds[i] == kDistant) {
        const auto [a, b] =
            kinds[i] == kNear ? neighbours.of(own) : std::pair(others[0][i], others[1][i]);
        for (Size k = 0; k < n; ++k) child[k] += factor * (population[a][k] - population[b][k]);
      } else if (kinds[i] == kSparse) {
        key.stream(3).fill(coins, i * (n + 1));
        coins[1 + (coins[0] >> 1) % n] = 0;
        const Real *a = population[others[0][i]], *b = population[others[1][i]];
        for (Size k = 0; k < n; ++k) {
          const Real step = (v < Real(0.5) ? 1 : factor) * (a[k] - b[k]);
          child[k] += unit<float>(coins[k + 1]) < 0.1f ? step : 0;
        }
      } else if (kinds[i] == kRedraw) {
        const Size k = least<Size>(u * n, n - 1);
        child[k] += (finite(ub[k] - lb[k]) ? lb[k] - own[k] : -span[k] / 2) + v * span[k];
      }
    }
  });
}

template <class Real>
void leads(Arguments& arguments, Results& results) {
  const auto front = arguments.table<Real>(), f = arguments.table<Real>(kAny, front.columns);
  const auto beyond = results.vector<Real>(f.rows), ahead = results.vector<Real>(f.rows);
  require(f.columns > 0, "there is no objective");
  const auto rivals = indices(front.rows, [&](Index i) { return !std::isnan(front[i][0]); });
  in_blocks(f.rows, 1024, f.rows * rivals.size * f.columns / 8, [&](Size start, Size stop) {
    Array<Lanes<Real>> own(f.columns);
    for (; start < stop; start += kLanes<Real>) {
      for (Size lane = 0; lane < kLanes<Real>; ++lane) {
        for (Size k = 0; k < f.columns; ++k) own[k][lane] = f[least(start + lane, stop - 1)][k];
      }
      Lanes<Real> nearest = in_all_lanes(kInf<Real>), farthest{};
      with_constant(f.columns, [&](auto m) {
        for (Index rival : rivals) {
          Lanes<Real> high = front[rival][0] - own[0], low = high;
          auto known = high == high;
          for (Size k = 1; k < m; ++k) {
            const Lanes<Real> gap = front[rival][k] - own[k];
            high = most(high, gap), low = least(low, gap), known &= gap == gap;
          }
          nearest = least(nearest, known ? high : nearest);
          farthest = most(farthest, known ? low : farthest);
        }
      });
      for (Size i = start; i < least(start + kLanes<Real>, stop); ++i) {
        beyond[i] = nearest[i - start], ahead[i] = farthest[i - start];
      }
    }
  });
}

}  // namespace moga
