// Pre-screening candidates with a kernel ridge regression. `screening.py` defines it.
//
// Each lane serves one point, so every sum has the same order with any instruction set.
#pragma once

#include "call.h"
#include "lanes.h"

namespace moga {

// Rescales values so that they turn logarithmic, as `_warp` does.
template <class Real>
void warp(Span<Real> values, bool is_constraint) {
  constexpr Real kLinearUpTo = 6, kFarthest = 200;
  const auto [low, high] = find_extent<Real>(values);
  const Real origin = is_constraint ? 0 : low;
  for (Real& value : values) value = low <= high ? maximum(low, minimum(high, value)) - origin : 0;
  auto apart = Array<Real>::with_capacity(values.size);
  for (Real value : values) apart.push(std::abs(value), value != 0);
  std::nth_element(apart.begin(), apart.begin() + apart.size / 4, apart.end());
  const Real usual = apart.size ? apart[apart.size / 4] : 1;
  Real farthest = 1;
  for (Real& value : values) {
    value = value != 0 || !is_constraint ? value / usual : -1;
    farthest = maximum(farthest, std::abs(value) <= kFarthest ? std::abs(value) : 1);
  }
  for (Real& value : values) {
    const Real z = clip(value, -farthest, farthest) / kLinearUpTo;
    value = std::copysign(log2(1 + std::abs(z)), z);
  }
}

template <class Real>
class Regression {
 public:
  using Packet = Array<Lanes<Real>>;  // a point in each lane

  // `values` has a row for each quantity, and a column for each of the `rows` of `x`.
  Regression(Table<const Real> x, Span<const Index> rows, Table<const Real> values)
      : n_(x.columns),
        count_(rows.size),
        centre_(n_, 0),
        scale_(n_, 0),
        known_(ceil_div(count_, kAtOnce) * kAtOnce, n_),
        norms_(known_.rows, 0),
        weights_(values.rows, count_),
        quadratic_(values.rows, 2 * n_ + 1) {
    standardise(x, rows);
    Array<Real> means(values.rows, 0);
    for (Size c = 0; c < values.rows; ++c) {
      for (Size i = 0; i < count_; ++i) means[c] += values[c][i];
      means[c] /= count_;
      for (Size i = 0; i < count_; ++i) weights_[c][i] = values[c][i] - means[c];
    }
    solve(build_gram_matrix(x, rows));
    // The quadratic's part of the kernel adds up to one polynomial.
    std::fill_n(quadratic_.data, quadratic_.flat().size, 0);
    for (Size c = 0; c < values.rows; ++c) {
      Real* terms = quadratic_[c];
      for (Size i = 0; i < count_; ++i) {
        const Real weight = weights_[c][i], bent = weight * n_ / 3, *at = known_[i];
#pragma omp simd
        for (Size k = 0; k < n_; ++k)
          terms[k] += weight * at[k], terms[n_ + k] += bent * at[k] * at[k];
        terms[2 * n_] += weight;
      }
      terms[2 * n_] += means[c];
    }
  }

  // Predicts each quantity for a point in each lane, which `row(lane)` returns.
  template <class Row>
  void predict(Row row, Span<Lanes<Real>> guess) const {
    const Packet own = load_packet(row);
    Packet bumps(known_.rows);
    compute_kernel<false>(own, bumps);
    for (Size c = 0; c < guess.size; ++c) {
      const Real* terms = quadratic_[c];
      Lanes<Real> sum = broadcast(terms[2 * n_]);
      for (Size k = 0; k < n_; ++k) sum += own[k] * (terms[k] + terms[n_ + k] * own[k]);
      for (Size i = 0; i < count_; ++i) sum += weights_[c][i] * bumps[i];
      guess[c] = sum;
    }
  }

 private:
  static constexpr Size kAtOnce = 4;  // known points, whose sums then run side by side

  void standardise(Table<const Real> x, Span<const Index> rows) {
    for (Index i : rows) {
      for (Size k = 0; k < n_; ++k) centre_[k] += x[i][k] - x[rows[0]][k];
    }
    for (Size k = 0; k < n_; ++k) centre_[k] = x[rows[0]][k] + centre_[k] / count_;
    for (Index i : rows) {
      for (Size k = 0; k < n_; ++k) scale_[k] += (x[i][k] - centre_[k]) * (x[i][k] - centre_[k]);
    }
    for (Real& sum : scale_) sum = sum > 0 ? 1 / std::sqrt(n_ * (sum / count_)) : 0;
    std::fill_n(known_.data, known_.flat().size, 0);
    for (Size i = 0; i < count_; ++i) {
      for (Size k = 0; k < n_; ++k) known_[i][k] = (x[rows[i]][k] - centre_[k]) * scale_[k];
    }
    for (Size k = 0; k < n_; ++k) {
      for (Size i = 0; i < count_; ++i) norms_[i] += known_[i][k] * known_[i][k];
    }
  }

  template <class Row>
  Packet load_packet(Row row) const {
    Packet own(n_);
    for (Size lane = 0; lane < kLanes<Real>; ++lane) {
      const Real* from = row(lane);
      for (Size k = 0; k < n_; ++k) own[k][lane] = from[k];
    }
    for (Size k = 0; k < n_; ++k) own[k] = (own[k] - centre_[k]) * scale_[k];
    return own;
  }

  // Computes the kernel between `own` and the first known points. Without `kWhole`, it is only the
  // radial part.
  template <bool kWhole>
  void compute_kernel(const Packet& own, Span<Lanes<Real>> found) const {
    Lanes<Real> norm{};
    for (const auto& value : own) norm += value * value;
    for (Size i = 0; i < found.size; i += kAtOnce) {
      Lanes<Real> dots[kAtOnce] = {}, bends[kAtOnce] = {};
      for (Size k = 0; k < n_; ++k) {
        for (Size j = 0; j < kAtOnce; ++j) {
          const Lanes<Real> product = own[k] * known_[i + j][k];
          dots[j] += product;
          if (kWhole) bends[j] += product * product;
        }
      }
      for (Size j = 0; j < kAtOnce; ++j) {
        found[i + j] = 2 / (2 + maximum(norm + norms_[i + j] - 2 * dots[j], Lanes<Real>{}));
        if (kWhole) found[i + j] += 1 + dots[j] + Real(n_) / 3 * bends[j];
      }
    }
  }

  // Returns the upper triangle of the kernel matrix of the known points, with its ridge.
  Matrix<Real> build_gram_matrix(Table<const Real> x, Span<const Index> rows) const {
    constexpr Real kRidge = 1e-3;
    Matrix<Real> table(count_, pad_to_lanes<Real>(count_));
    Packet found(known_.rows);
    for (Size start = 0; start < count_; start += kLanes<Real>) {
      const Size stop = minimum(start + kLanes<Real>, count_);
      compute_kernel<true>(
          load_packet([&](Size lane) { return x[rows[minimum(start + lane, stop - 1)]]; }),
          found.part(0, stop));
      for (Size i = 0; i < stop; ++i) store(table[i] + start, found[i]);
    }
    for (Size i = 0; i < count_; ++i) table[i][i] += kRidge;
    return table;
  }

  // Solves for the weights by elimination, which leaves the upper triangle U of U'DU, with 1 / D in
  // `pivots`.
  void solve(Matrix<Real> table) {
    Array<Real> pivots(count_), factors(count_);
    for (Size j = 0; j < count_; ++j) {
      for (Size i = 0; i < j; ++i) factors[i] = table[i][j] * pivots[i];
      for (Size at = j / kLanes<Real> * kLanes<Real>; at < count_; at += kLanes<Real>) {
        Lanes<Real> even = load(table[j] + at), odd{};
        for (Size i = 0; i + 1 < j; i += 2) {
          even -= factors[i] * load(table[i] + at), odd -= factors[i + 1] * load(table[i + 1] + at);
        }
        if (j % 2) even -= factors[j - 1] * load(table[j - 1] + at);
        store(table[j] + at, even + odd);
      }
      pivots[j] = 1 / table[j][j];
    }
    for (Size c = 0; c < weights_.rows; ++c) {
      Real* side = weights_[c];
      for (Size j = 0; j < count_; ++j) {
        const Real factor = side[j] * pivots[j];
#pragma omp simd
        for (Size i = j + 1; i < count_; ++i) side[i] -= factor * table[j][i];
      }
      for (Size j = count_ - 1; j >= 0; --j) {
        side[j] *= pivots[j];
        for (Size i = 0; i < j; ++i) side[i] -= side[j] * table[i][j];
      }
    }
  }

  Size n_, count_;
  Array<Real> centre_, scale_;
  Matrix<Real> known_;
  Array<Real> norms_;
  Matrix<Real> weights_, quadratic_;
};

template <class Real>
void screen_candidates(Arguments& arguments, Results& results) {
  constexpr Real kMostLead = 10;
  const auto x = arguments.table<Real>();
  const auto f = arguments.table<Real>(x.rows), ineq = arguments.table<Real>(x.rows);
  const auto rank = arguments.vector<Index>(x.rows);
  const auto candidates = arguments.table<Real>(kAny, x.columns);
  const auto chosen = results.vector<Index>();
  const Size m = f.columns;
  require(m > 0 && chosen.size > 0 && candidates.rows % chosen.size == 0,
          "the candidates do not fit the rows, or there is no objective");
  std::fill(chosen.begin(), chosen.end(), 0);
  const auto used = find_indices(x.rows, [&](Index i) {
    return std::none_of(f[i], f[i + 1], [](Real value) { return value != value; });
  });
  if (!used.size) return;

  Matrix<Real> values(m + ineq.columns, used.size);
  for (Size c = 0; c < values.rows; ++c) {
    for (Size i = 0; i < used.size; ++i)
      values[c][i] = c < m ? f[used[i]][c] : ineq[used[i]][c - m];
    warp<Real>({values[c], used.size}, c >= m);
    const Real span = c < m ? find_extent<Real>({values[c], used.size}).high : 1;
    for (Size i = 0; i < used.size; ++i) values[c][i] = span > 0 ? values[c][i] / span : 0;
  }
  const Regression<Real> model(x, used, values);
  const auto front = find_indices(used.size, [&](Index i) { return rank[used[i]] == 1; });
  Array<Lanes<Real>> guess(values.rows);
  Array<Real> merits(pad_to_lanes<Real>(candidates.rows));
  for (Size start = 0; start < candidates.rows; start += kLanes<Real>) {
    model.predict([&](Size lane) { return candidates[minimum(start + lane, candidates.rows - 1)]; },
                  guess);
    Lanes<Real> ahead = broadcast(kMostLead), violation{}, sum{};
    for (Index rival : front) {
      Lanes<Real> gap = broadcast(-kMostLead);
      for (Size c = 0; c < m; ++c) gap = maximum(gap, values[c][rival] - guess[c]);
      ahead = minimum(ahead, gap);
    }
    for (Size c = m; c < values.rows; ++c) violation += maximum(Lanes<Real>{}, guess[c]);
    for (const auto& value : guess) sum += value;
    const Lanes<Real> merit = violation > 0 ? -kMostLead - violation : ahead;
    store(&merits[start], sum - sum == 0 ? merit : broadcast(-kInf<Real>));
  }
  for (Size i = chosen.size; i < candidates.rows; ++i) {
    const Size row = i % chosen.size;
    if (merits[i] > merits[row]) merits[row] = merits[i], chosen[row] = i / chosen.size;
  }
}

}  // namespace moga
