// Arithmetic on single numbers, which the C++ and the CUDA forms share. NVRTC has no standard
// library, but has these functions built in.
#pragma once

#ifdef __CUDACC_RTC__
#define INFINITY __builtin_bit_cast(float, 0x7F800000)
#define NAN __builtin_bit_cast(float, 0x7FC00000)
#else
#include <cmath>
using std::ceil, std::expm1, std::fabs, std::log1p, std::pow, std::rint, std::sqrt;
#endif

namespace moga {

template <class Real>
constexpr Real kInf = INFINITY;
template <class Real>
constexpr Real kNaN = NAN;
template <class Real>
constexpr Real kEps = sizeof(Real) == 4 ? 0x1p-23 : 0x1p-52;
template <class Real>
constexpr Real kLargest = sizeof(Real) == 4 ? 0x1.fffffep127 : 0x1.fffffffffffffp1023;

// The minimum and the maximum, of numbers or of SIMD vectors. Where `b` is NaN they return `a`.
template <class T>
T minimum(T a, T b) {
  return b < a ? b : a;
}
template <class T>
T maximum(T a, T b) {
  return b > a ? b : a;
}
template <class T>
T clip(T value, T low, T high) {
  return minimum(maximum(value, low), high);
}

template <class Real>
bool finite(Real value) {
  return fabs(value) < kInf<Real>;
}

// The least and the greatest of the finite values that it has been shown.
template <class Real>
struct Extent {
  Real low = kInf<Real>, high = -kInf<Real>;

  void add(Real value) {
    if (finite(value)) low = minimum(low, value), high = maximum(high, value);
  }
  // Halves, so that no difference overflows.
  Real half_span() const { return high > low ? high / 2 - low / 2 : 0; }
};

// Random numbers, as in `prng.py`.

struct Key {
  unsigned first, second;

  Key stream(unsigned number) const {
    return {first ^ 0x9E3779B9u * number, second ^ 0x7F4A7C15u * number};
  }

  // Threefry (Salmon et al., 2011), bit for bit as in `jax.random`.
  Key fold_in(unsigned counter) const {
    const unsigned third = first ^ second ^ 0x1BD11BDAu;
    unsigned a = first, b = counter + second;
    auto mix = [&](auto... turns) { ((a += b, b = a ^ (b << turns | b >> (32 - turns))), ...); };
    mix(13, 15, 26, 6), a += second, b += third + 1;
    mix(17, 29, 16, 24), a += third, b += first + 2;
    mix(13, 15, 26, 6), a += first, b += second + 3;
    mix(17, 29, 16, 24), a += second, b += third + 4;
    mix(13, 15, 26, 6), a += third, b += first + 5;
    return {a, b};
  }

  // Returns one entry of `prng.generate_bits`.
  unsigned word(unsigned position) const {
    const Key both = fold_in(position);
    return both.first ^ both.second;
  }
};

// Turns random bits into a uniform number strictly inside (0, 1). The lowest bits stay free for
// coin flips.
template <class Real>
Real to_uniform(unsigned word) {
  constexpr int kUsed = sizeof(Real) == 4 ? 23 : 30;
  return (Real(int(word >> (32 - kUsed))) + Real(0.5)) * (Real(1) / (1 << kUsed));
}

// The size of mutations in one variable, as in `breeding.py`.

// Returns the finite range of one variable, as `model.bounds.choose_initial_range` does.
template <class Real>
Extent<Real> finite_range(Real lb, Real ub) {
  constexpr Real kOpenWidth = 20;
  const Real width = maximum(kOpenWidth, Real(1e-3) * fabs(finite(lb) ? lb : ub));
  if (finite(lb)) return {lb, finite(ub) ? ub : lb + width};
  if (finite(ub)) return {ub - width, ub};
  return {-kOpenWidth / 2, kOpenWidth / 2};
}

// Returns the width of that range, as `model.bounds.compute_widths` does.
template <class Real>
Real compute_width(Real lb, Real ub) {
  const auto [low, high] = finite_range(lb, ub);
  return high > low ? high - low : 1;
}

// Returns the point from which `adapt_mutation_range` measures how large the values are.
template <class Real>
Real find_origin(Real lb, Real ub, Extent<Real> initial) {
  return finite(lb) ? lb : finite(ub) ? ub : (initial.low + initial.high) / 2;
}

// Returns the mutation range of an unbounded variable whose `values` have this `mean` and `size`.
template <class Real>
Extent<Real> follow_population(Real lb, Real ub, Extent<Real> initial, Extent<Real> values,
                               Real mean, Real size, int generation) {
  const Real wide = clip(4 * size, initial.high - initial.low, sqrt(kLargest<Real>));
  const int turn = (generation % 36 + 36) % 36;
  Real narrow = minimum(4 * (values.high - values.low), wide);
  if (turn % 4 != 1 || !(narrow > 0)) narrow = wide * pow(Real(0.1), Real(1 + turn / 4));
  const Real width = turn % 2 ? narrow : wide;
  const Real start = clip(mean - width / 2, lb, ub - width);
  return {start, start + width};
}

// Tells whether a front is very narrow in one variable, and does not simply lie at a bound. Once
// that is false, no further member makes it true.
template <class Real>
bool needs_zoom(Real lb, Real ub, Extent<Real> front) {
  constexpr Real kNarrow = 1e-4, kOrdinary = 1e3;
  const Real width = ub - lb, narrow = kNarrow * width;
  const bool belongs = (minimum(front.low - lb, ub - front.high) < narrow) & (width <= kOrdinary);
  return (front.high - front.low < narrow) & finite(width) & !belongs;
}

// Returns one entry of `zoom_mutation_range`, in an odd generation.
template <class Real>
Real zoom_share(Real lb, Real ub, Extent<Real> front, int generation) {
  constexpr Real kLeastSize = 1e-6, kLeastSpread = 1e-5;
  const Real width = ub - lb, spread = front.high - front.low;
  if (!(spread >= 0 && needs_zoom(lb, ub, front))) return 1;
  const int turn = (generation % 16 + 16) % 16;
  const Real size = maximum(maximum(-front.low, front.high), minimum<Real>(kLeastSize * width, 1));
  const Real depth = turn % 4 == 1 ? 0 : Real(1 + turn / 4) / 4;
  const Real wanted = 4 * size * pow(clip<Real>(spread / size, kLeastSpread, 1), depth);
  return minimum<Real>(wanted / width, 1);
}

// The full and the robust range of one objective, halved as in `scale.py`. All four values are NaN
// where none is finite.
template <class Real>
struct Range {
  static constexpr Real kFar = 50, kNear = 3;
  Real smallest, low, high, greatest;

  static Range over(Extent<Real> extent) {
    const Real low = extent.low <= extent.high ? extent.low / 2 : kNaN<Real>;
    const Real high = extent.low <= extent.high ? extent.high / 2 : kNaN<Real>;
    return {low, low, high, high};
  }

  // Returns an interval such that the range has no outlier if both quantiles lie outside it. Most
  // fronts show that around their mean, and need no sort.
  Extent<Real> gap_around(Real mean) const {
    const Real wanted = width() / (kFar - 1), from = mean - wanted / 2, to = from + wanted;
    if (to - from >= Real(0.99) * wanted) return {from, to};
    return {-kInf<Real>, kInf<Real>};  // it was lost in rounding
  }

  // Cuts the outliers off a full range with these quantiles. `rest` holds the next different half
  // from each end.
  void cut(Real lower, Real upper, Extent<Real> rest) {
    const Real inner = upper > lower ? upper - lower : kInf<Real>;
    if (lower - smallest > kFar * inner) {
      low = lower;
      if (lower - rest.low <= kNear * inner) low = rest.low, smallest = -kInf<Real>;
    }
    if (greatest - upper > kFar * inner) {
      high = upper;
      if (rest.high - upper <= kNear * inner) high = rest.high, greatest = kInf<Real>;
    }
  }

  Real width() const { return 2 * (high - low); }
  bool has_outlier() const { return smallest < low || high < greatest; }

  // Maps a value linearly onto [0, 1], which is all that `normalise` does without an outlier.
  Real scale_linearly(Real value) const {
    return minimum<Real>(1, maximum<Real>(0, (value / 2 - low) / (high - low)));
  }

  Real normalise(Real value) const {
    constexpr Real kTail = 0.5, kGap = 0.1;
    if (!has_outlier()) return scale_linearly(value);
    const Real before = finite(smallest) ? 0 : kGap, after = finite(greatest) ? 0 : kGap;
    const Real first = finite(smallest) ? smallest : low, last = finite(greatest) ? greatest : high;
    const Real below = (first < low) * kTail, above = (high < last) * kTail;
    const Real share = (value / 2 - low) / (high - low), whole = maximum(below, above);
    const Real over = above * (1 - kTail / (kTail + maximum<Real>(0, share - 1)));
    const Real under = below * (kTail / (kTail + maximum<Real>(0, -share)));
    const Real linear = whole * Range{first, first, last, last}.scale_linearly(value);
    const Real middle = before + minimum(1 + after, maximum(-before, share));
    return (middle + over + under + linear) / (1 + before + after + below + above + whole);
  }
};

// The rounding discount of one objective, as in `survival/rounding.py`.
template <class Real>
struct Discount {
  static bool is_noisy(Extent<Real> pool) {
    return pool.low < 0 && -pool.low <= Real(1e-4) * pool.high;
  }
  // Returns the penalty's weight, as a share of the robust range.
  static Real share(bool noisy, int objectives) {
    return noisy ? 16 * kEps<Real> : Real(1e-13) * (objectives > 2);
  }
  static Real penalty(Real share, Range<Real> usual) {
    return 2 * share * maximum<Real>(0, usual.high - usual.low);
  }
  // Returns how many ranges of the `front` a value lies above its best. That range is not empty.
  static Real loss(Real value, Range<Real> front) {
    return clip<Real>((value / 2 - front.low) / (front.high - front.low), -100, 100);
  }
  static Real add_penalty(Real value, Real penalty, Real loss) {
    return value + (4 * kEps<Real> * minimum(fabs(value), kLargest<Real>) + penalty) * loss;
  }
};

// Controlled elitism, as in `survival/elitism.py`. Every count is a running total over the ranks.
template <class Real>
class Quotas {
 public:
  Quotas(Real fraction, int size, int worst_rank)
      : size_(size),
        cap_(maximum<Real>(1, ceil(fraction * Real(size * (1 - 3e-7))))),
        log_ratio_(minimum<Real>(-1e-30, maximum<Real>(-80, log1p(-fraction)))),
        total_(expm1(maximum(worst_rank - 1, 1) * log_ratio_)) {}

  int up_to(int rank) const {
    const Real share = clip<Real>(expm1((rank - 1) * log_ratio_) / total_, 0, 1);
    return cap_ + int(rint((size_ - cap_) * share));
  }

 private:
  int size_, cap_;
  Real log_ratio_, total_;
};

// Counts the slots of a rank and those before it, which have this `supply` of members. Of those
// members, `unplaced` exceed the quotas. So do `of_first` in rank 1, and `of_all` in all ranks,
// which leave `free` slots.
inline int count_slots_up_to(int supply, int unplaced, int of_first, int of_all, int free) {
  const int below_first = minimum(free, of_all - of_first);
  return supply - unplaced + minimum(unplaced - of_first, below_first) + free - below_first;
}

// The stopping rule, as in `stop.py`.

enum Status { kRunning, kConverged, kMaxGenerations, kMaxEvaluations };  // as in `model.Status`
constexpr int kYoung = 200, kHistory = 100, kInterval = 10, kSample = 256;

// Tells whether a front point stays at the `leader` in one variable.
template <class Real>
bool stays_near(Real value, Real leader, Real span) {
  const Real size = clip(fabs(leader), minimum<Real>(Real(1e-5) * span, 1), span);
  return fabs(value - leader) <= Real(1e-4) * size;
}

// Tells whether it stays at the `leader` in one objective, whose best value was `first` at the
// start.
template <class Real>
bool stays_level(Real value, Real leader, Real first) {
  return finite(first - leader) && fabs(value - leader) <= Real(1e-4) * (first - leader);
}

// Tells whether a variable is on a bound at which a cosine may round below 0.
template <class Real>
bool is_on_noisy_bound(Real value, Real lb, Real ub, bool is_integer) {
  return (value == lb || value == ub) && value != 0 && lb < ub && !is_integer;
}

// Tells whether the front has not advanced for a whole window of generations.
inline bool has_stalled(int generation, int since, int max_stall_generations) {
  const float waited = 1LL * generation - generation % kInterval - since;
  return waited * kYoung >= float(maximum(since, kYoung)) * float(max_stall_generations);
}

}  // namespace moga
