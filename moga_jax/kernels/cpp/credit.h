// Adaptive operator selection: credit for each kind of step. `credit.py` defines it.
#pragma once

#include "scale.h"

namespace moga {

template <class Real>
void assign_step_kinds(Arguments& arguments, Results& results) {
  constexpr double kGolden = 0.6180339887498949;
  const auto success = arguments.vector<Real>(), floors = arguments.vector<Real>(success.size);
  const Real shift = Real((arguments.scalar<Index>() % 64 + 64) % 64) * Real(1 - kGolden);
  const auto kinds = results.vector<Index>();
  Array<Real> weights(floors.size, 0);
  Real best = 1e-30, total = 0, free = 1, border = 0;
  for (Real own : success) best = maximum(best, own);
  for (Size k = 0; k < floors.size; ++k) {
    const Real share = success[k] / best + Real(1e-6);
    total += weights[k] = share * share, free -= floors[k];
  }
  Array<Real> marks(kinds.size);
  for (Index i = 0; i < kinds.size; ++i) {
    const Real mark = shift + Real(i * kGolden - Index(i * kGolden));
    marks[i] = mark - Index(mark), kinds[i] = 0;
  }
  for (Size k = 0; k + 1 < floors.size; ++k) {
    border += floors[k] + free * weights[k] / total;
    for (Size i = 0; i < kinds.size; ++i) kinds[i] += marks[i] >= border;
  }
}

// Sets `found` to the square root of how far each row of `f` reaches past `front`.
template <class Real>
void compute_gains(Table<const Real> front, Table<const Real> f, Span<Real> found) {
  in_blocks(f.rows, 1024, f.rows * front.flat().size / 8, [&](Size start, Size stop) {
    Array<Lanes<Real>> own(f.columns);
    for (; start < stop; start += kLanes<Real>) {
      for (Size lane = 0; lane < kLanes<Real>; ++lane) {
        for (Size k = 0; k < f.columns; ++k) own[k][lane] = f[minimum(start + lane, stop - 1)][k];
      }
      Lanes<Real> beyond = broadcast(kInf<Real>), ahead{};
      with_constant(f.columns, [&](auto m) {
        for (const Real* rival = front.data; rival < front[front.rows]; rival += m) {
          Lanes<Real> high = rival[0] - own[0], low = high;
          auto known = high == high;
          for (Size k = 1; k < m; ++k) {
            const Lanes<Real> gap = rival[k] - own[k];
            high = maximum(high, gap), low = minimum(low, gap), known &= gap == gap;
          }
          beyond = minimum(beyond, known ? high : beyond);
          ahead = maximum(ahead, known ? low : ahead);
        }
      });
      ahead += beyond < kInf<Real> ? maximum(beyond, Lanes<Real>{}) : Lanes<Real>{};
      for (Size i = start; i < minimum(start + kLanes<Real>, stop); ++i) {
        found[i] = std::sqrt(minimum<Real>(ahead[i - start], 1));
      }
    }
  });
}

template <class Real>
void update_credit(Arguments& arguments, Results& results) {
  constexpr Size kMostCompared = 256;
  constexpr Real kMemory = 0.85;
  const auto success = arguments.vector<Real>();
  const auto f = arguments.table<Real>();
  const Size size = f.rows, m = f.columns;
  const auto rank = arguments.vector<Index>(size);
  const auto violation = arguments.vector<Real>(size);
  const bool started = arguments.scalar<Index>() >= 0;
  const auto children = arguments.table<Real>(size, m);
  const auto kinds = arguments.vector<Index>(size), rows = arguments.vector<Index>();
  const auto next = results.vector<Real>(success.size), gained = results.vector<Real>(success.size);
  require(size > 0 && m > 0 && success.size > 0, "there is no member, objective or kind");

  auto on_front = [&](Index i) { return (rank[i] == 1) & (violation[i] == 0); };
  const Size count = minimum(size, kMostCompared),
             spread = maximum(find_indices(size, on_front).size, count);
  auto sample = find_indices(count, [](Index) { return true; });
  for (Index& i : sample) i = spread > count ? i * spread / count : i;
  keep_if(sample, on_front);
  auto kept = Array<Index>::with_capacity(rows.size);
  for (Index row : rows) kept.push(row, started & (row >= 0) & (row < size));
  Matrix<Real> front(sample.size, m), own(kept.size, m);
  Array<Real> column(size), gain(kept.size, 1), made(success.size, 0);
  for (Size k = 0; k < m; ++k) {
    for (Size i = 0; i < size; ++i) column[i] = violation[i] == 0 ? f[i][k] : kNaN<Real>;
    const Real width = find_robust_range<Real>(column, m).width(),
               scale = width > 0 ? 1 / width : 1;
    for (Size i = 0; i < sample.size; ++i) front[i][k] = f[sample[i]][k] * scale;
    for (Size i = 0; i < kept.size; ++i) own[i][k] = children[kept[i]][k] * scale;
  }
  if (on_front(0)) compute_gains<Real>(front, own, gain);

  for (Index kind : kinds) require(std::uint32_t(kind) < success.size, "a kind has no success");
  std::fill(gained.begin(), gained.end(), 0);
  for (Index i = 0; i < size; ++i) made[kinds[i]] += 1;
  for (Size i = 0; i < kept.size; ++i) gained[kinds[kept[i]]] += gain[i];
  Real total = 1e-30;
  for (Size k = 0; k < success.size; ++k) total += next[k] = gained[k] / maximum<Real>(made[k], 1);
  for (Size k = 0; k < success.size; ++k) {
    next[k] = kMemory * success[k] + (1 - kMemory) * next[k] / total;
  }
}

}  // namespace moga
