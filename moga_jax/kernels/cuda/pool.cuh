// The member of a pool that a thread stands for. Threads past the pool's end count as members that
// have failed, which come last in every order.
#pragma once

#include "scale.cuh"

// `ranking.survival.Criteria`.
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
  Real entry(In<Real> vector) const { return me() < vector.rows ? vector[me()] : 0; }

  // As `fronts.infeasibility`.
  Real infeasibility() const {
    if (has_failed) return kInfinity;
    return most<Real>(0, least(kLargest<Real>, entry(criteria_.violation)));
  }

  // Without rounding noise, and with inf for NaN.
  Real objective(int k) const {
    const Real value =
        is_discounted() ? Discount<Real>::charge(clamped(k), prices()[k], loss_) : given(k);
    return least(kInfinity, value);
  }

  // One of the `kKeys` values that crowding is measured on.
  Real key(int k) const {
    if (!criteria_.space) return objective(k);
    return me() < kPool ? least(kInfinity, criteria_.space(me(), k)) : kInfinity;
  }

 private:
  static Real* prices() {
    __shared__ Real of_objective[kObjectives];
    return of_objective;
  }

  bool is_discounted() const {
    return criteria_.old_ranks && criteria_.goes_negative && kObjectives > 1;
  }

  Real given(int k) const { return me() < kPool ? criteria_.f(me(), k) : kNaN<Real>; }

  Real clamped(int k) const {
    const Real value = given(k);
    return (noisy_ >> k & 1) && value < 0 && finite(value) ? 0 : value;
  }

  // As `rounding.discounted`.
  void find_discount() {
    const int old_row = me() - (kPool - criteria_.old_ranks.rows);
    const bool on_old_front = old_row >= 0 && me() < kPool && criteria_.old_ranks[old_row] == 1;
#pragma unroll 1
    for (int k = 0; k < kObjectives; ++k) {
      const bool noisy = !criteria_.goes_negative[k] && any_in_block(given(k) < 0) &&
                         Discount<Real>::is_noisy(extent_in_block(given(k)));
      noisy_ |= unsigned(noisy) << k;
      const Real value = clamped(k), of_front = on_old_front ? value : kNaN<Real>;
      const Range<Real> front = whole_range(of_front);
      if (front.high > front.low) loss_ += Discount<Real>::loss(value, front);
      const Real share = Discount<Real>::share(noisy, kObjectives);
      const Range<Real> usual = share > 0 ? usual_range(of_front, front, kObjectives) : front;
      if (me() == 0) prices()[k] = Discount<Real>::price(share, usual);
    }
    __syncthreads();
  }

  const Criteria& criteria_;
  unsigned noisy_ = 0;  // a bit for each objective
  Real loss_ = 0;
};
