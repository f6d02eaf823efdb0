// The member of a pool that a thread stands for. Threads past the pool's end count as members that
// have failed, which come last in every order.
#pragma once

#include "scale.cuh"

// `truncation.Criteria`.
struct Criteria {
  In<Real> f, violation, space, measured, fraction;
  In<int> old_ranks, goes_negative;
};

class Member {
 public:
  explicit Member(const Criteria& criteria) : criteria_(criteria) {
    for (int k = 0; k < kObjectives; ++k) has_failed |= isnan(given(k));
    if (is_discounted()) find_discount();
  }

  bool has_failed = false;

  // Its entry of a vector that may be None.
  Real entry(In<Real> vector) const { return thread_id() < vector.rows ? vector[thread_id()] : 0; }

  // As `fronts.measure_infeasibility`.
  Real infeasibility() const {
    if (has_failed) return kInfinity;
    return maximum<Real>(0, minimum(kLargest<Real>, entry(criteria_.violation)));
  }

  // Without rounding noise, and with inf for NaN.
  Real objective(int k) const {
    const Real value =
        is_discounted() ? Discount<Real>::add_penalty(clamped(k), penalties()[k], loss_) : given(k);
    return minimum(kInfinity, value);
  }

  // One of the `kKeys` values that crowding is measured on.
  Real key(int k) const {
    if (!criteria_.space) return objective(k);
    return thread_id() < kPool ? minimum(kInfinity, criteria_.space(thread_id(), k)) : kInfinity;
  }

 private:
  static Real* penalties() {
    __shared__ Real of_objective[kObjectives];
    return of_objective;
  }

  bool is_discounted() const {
    return criteria_.old_ranks && criteria_.goes_negative && kObjectives > 1;
  }

  Real given(int k) const { return thread_id() < kPool ? criteria_.f(thread_id(), k) : kNaN<Real>; }

  Real clamped(int k) const {
    const Real value = given(k);
    return (noisy_ >> k & 1) && value < 0 && finite(value) ? 0 : value;
  }

  // As `rounding.discount_rounding`.
  void find_discount() {
    const int old_row = thread_id() - (kPool - criteria_.old_ranks.rows);
    const bool on_old_front =
        old_row >= 0 && thread_id() < kPool && criteria_.old_ranks[old_row] == 1;
#pragma unroll 1
    for (int k = 0; k < kObjectives; ++k) {
      const bool noisy = !criteria_.goes_negative[k] && any_in_block(given(k) < 0) &&
                         Discount<Real>::is_noisy(extent_in_block(given(k)));
      noisy_ |= unsigned(noisy) << k;
      const Real value = clamped(k), of_front = on_old_front ? value : kNaN<Real>;
      const Range<Real> front = find_full_range(of_front);
      if (front.high > front.low) loss_ += Discount<Real>::loss(value, front);
      const Real share = Discount<Real>::share(noisy, kObjectives);
      const Range<Real> usual = share > 0 ? find_robust_range(of_front, front, kObjectives) : front;
      if (thread_id() == 0) penalties()[k] = Discount<Real>::penalty(share, usual);
    }
    __syncthreads();
  }

  const Criteria& criteria_;
  unsigned noisy_ = 0;  // a bit for each objective
  Real loss_ = 0;
};
