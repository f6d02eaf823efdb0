// Vectors as wide as the instruction set's, and powers that vectorise.
#pragma once

#include <type_traits>

#include "arrays.h"

namespace moga {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
struct LanesOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Lanes = typename LanesOf<T>::type;
template <class T>
constexpr Size kLanes = kVectorBytes / sizeof(T);

template <class T>
Lanes<T> in_all_lanes(T value) {
  return value - Lanes<T>{};
}

template <class T>
Lanes<T> load(const T* data) {
  Lanes<T> lanes;
  std::memcpy(&lanes, data, sizeof lanes);
  return lanes;
}

template <class T>
void store(T* data, Lanes<T> lanes) {
  std::memcpy(data, &lanes, sizeof lanes);
}

constexpr Size parts_of(Size count, Size each) { return (count + each - 1) / each; }

template <class T>
constexpr Size in_whole_lanes(Size count) {
  return parts_of(count, kLanes<T>) * kLanes<T>;
}

// For short rows, which take less time than a call of memcpy.
template <class T>
void copy_row(const T* from, Size count, T* to) {
  if (count < kLanes<T>) {
    for (Size k = 0; k < kLanes<T>; ++k) {
      if (k < count) to[k] = from[k];
    }
    return;
  }
  for (Size k = 0; k < count; k += kLanes<T>) {
    const Size at = least(k, count - kLanes<T>);
    store(to + at, load(from + at));
  }
}

template <class Real>
Extent<Real> extent_of(Span<const Real> values) {
  Lanes<Real> low = in_all_lanes(kInf<Real>), high = -low;
  Size i = 0;
  for (; i + kLanes<Real> <= values.size; i += kLanes<Real>) {
    const Lanes<Real> own = load(&values[i]), finite_or_nan = own + (own - own);
    low = least(low, finite_or_nan), high = most(high, finite_or_nan);
  }
  Extent<Real> extent;
  for (Size lane = 0; lane < kLanes<Real>; ++lane) {
    extent.low = least(extent.low, low[lane]), extent.high = most(extent.high, high[lane]);
  }
  for (; i < values.size; ++i) extent.add(values[i]);
  return extent;
}

// `work(count)`, where a small count is a constant, so that loops over it unroll.
template <class Work>
void with_constant(Size count, Work work) {
  if (count == 2) return work(std::integral_constant<Size, 2>());
  if (count == 3) return work(std::integral_constant<Size, 3>());
  if (count == 4) return work(std::integral_constant<Size, 4>());
  if (count == 5) return work(std::integral_constant<Size, 5>());
  work(count);
}

template <class Real>
struct Format {
  static constexpr bool kSingle = sizeof(Real) == 4;
  using Word = std::conditional_t<kSingle, std::uint32_t, std::uint64_t>;
  static constexpr int kDigits = kSingle ? 23 : 52, kBias = kSingle ? 127 : 1023;
  // Added to this, a whole number shows in the lowest bits.
  static constexpr Real kShift = Real(Word(3) << (kDigits - 1));
};

constexpr double kLn2 = 0.6931471805599453;

// The sum of coefficient(k) z^k for k from `kFrom`, in halves so that they run side by side.
template <int kFrom, int kTerms, int kStride = 1, class Real, class Coefficient>
inline Real series(Real z, Coefficient coefficient) {
  if constexpr (kTerms == 1) {
    constexpr Real value = Coefficient::of(kFrom);
    return value;
  } else {
    return series<kFrom, (kTerms + 1) / 2, 2 * kStride>(z * z, coefficient) +
           z * series<kFrom + kStride, kTerms / 2, 2 * kStride>(z * z, coefficient);
  }
}

struct AreaTangent {
  static constexpr double of(int k) { return 2 / kLn2 / (2 * k + 1); }
};
struct Exponential {
  static constexpr double of(int k) { return k ? of(k - 1) * kLn2 / k : 1; }
};

// For x in [0, inf], where 0 and inf count as the powers of 2 just outside the normal range.
template <class Real>
inline Real log2(Real x) {
  using F = Format<Real>;
  using Word = typename F::Word;
  const Word word = bits_as<Word>(x), one = bits_as<Word>(Real(1));
  const Word octave = (word + one - bits_as<Word>(Real(0.7071067811865476))) >> F::kDigits;
  const Real z = bits_as<Real>(word + one - (octave << F::kDigits)), s = (z - 1) / (z + 1);
  const Real whole = bits_as<Real>(bits_as<Word>(F::kShift) + octave) - (F::kShift + F::kBias);
  return whole + s * series<0, F::kSingle ? 4 : 10>(s * s, AreaTangent());
}

// It saturates at the ends of the normal range.
template <class Real>
inline Real exp2(Real y) {
  using F = Format<Real>;
  y = clip<Real>(y, 2 - F::kBias, F::kBias);
  const Real shifted = y + (F::kShift + F::kBias), whole = shifted - (F::kShift + F::kBias);
  const Real scale = bits_as<Real>(bits_as<typename F::Word>(shifted) << F::kDigits);
  return scale * series<0, F::kSingle ? 7 : 13>(y - whole, Exponential());
}

// Each base to its exponent(i), in place. Two short loops keep more work in flight than one.
template <class Real, class Exponent>
void raise(Span<Real> bases, Exponent exponent) {
#pragma omp simd
  for (Size i = 0; i < bases.size; ++i) bases[i] = log2(bases[i]) * exponent(i);
#pragma omp simd
  for (Size i = 0; i < bases.size; ++i) bases[i] = exp2(bases[i]);
}

}  // namespace moga
