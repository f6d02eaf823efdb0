// Vectors as wide as the instruction set's, and powers that vectorise.
#pragma once

#include <type_traits>
#include <utility>

#include "arrays.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace moga {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T, int kBytes = kVectorBytes>
struct LanesOf {
  typedef T type __attribute__((vector_size(kBytes)));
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

template <Size kValue>
using Constant = std::integral_constant<Size, kValue>;

// Sets a row to `formula(at)`, where `at(other_row)` gives a piece of another row. The last piece
// may overlap the one before, so the formula must not read this row.
template <Size kWidth = kVectorBytes, class T, class Formula>
inline void fill_row(T* row, Size count, Formula formula) {
  constexpr Size kPiece = kWidth < kLanes<T> ? kWidth : kLanes<T>;
  if constexpr (kPiece == 1) {
    for (Size k = 0; k < count; ++k) row[k] = formula([=](const T* other) { return other[k]; });
  } else {
    if (count < kPiece) return fill_row<kPiece / 2>(row, count, formula);
    using Piece = typename LanesOf<T, kPiece * sizeof(T)>::type;
    for (Size k = 0; k < count; k += kPiece) {
      const Size start = least(k, count - kPiece);
      const Piece piece = formula([=](const T* other) {
        Piece own;
        std::memcpy(&own, other + start, sizeof own);
        return own;
      });
      std::memcpy(row + start, &piece, sizeof piece);
    }
  }
}

// For short rows, which take less time than a call of memcpy.
template <class T>
inline void copy_row(const T* from, Size count, T* to) {
  fill_row(to, count, [=](auto at) { return at(from); });
}

template <Size kMask, class Vector, std::size_t... kLane>
Vector swap_lanes(Vector lanes, std::index_sequence<kLane...>) {
  return Vector{lanes[kLane ^ kMask]...};
}

// Swaps each lane with the one whose number differs in the bits of `kMask`.
template <Size kMask, class Vector>
Vector swap_lanes(Vector lanes) {
  return swap_lanes<kMask>(lanes, std::make_index_sequence<sizeof lanes / sizeof lanes[0]>());
}

template <class Real, Size kWidth = kLanes<Real>>
Real least_lane(Lanes<Real> lanes) {
  if constexpr (kWidth == 1) {
    return lanes[0];
  } else {
    return least_lane<Real, kWidth / 2>(least(lanes, swap_lanes<kWidth / 2>(lanes)));
  }
}

// A bit for each lane in which `a` <= `b`.
template <class Real>
unsigned flag_at_most(Lanes<Real> a, Lanes<Real> b) {
#if defined(__AVX512F__)
  if constexpr (sizeof(Real) == 4) return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ);
  if constexpr (sizeof(Real) == 8) return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ);
#elif defined(__AVX2__)
  if constexpr (sizeof(Real) == 4) return _mm256_movemask_ps(__m256(a <= b));
  if constexpr (sizeof(Real) == 8) return _mm256_movemask_pd(__m256d(a <= b));
#else
  unsigned flags = 0;
  for (Size lane = 0; lane < kLanes<Real>; ++lane) flags |= (a[lane] <= b[lane]) << lane;
  return flags;
#endif
}

// The places of the set bits in each byte.
struct SetBits {
  std::uint8_t places[256][8] = {};

  constexpr SetBits() {
    for (int byte = 0; byte < 256; ++byte) {
      for (int bit = 0, count = 0; bit < 8; ++bit) {
        if (byte >> bit & 1) places[byte][count++] = bit;
      }
    }
  }
};

// Appends `start` plus the place of each set bit among the first `count`, and may overwrite the
// next eight entries. Gives the new end.
inline Index* append_set_bits(Index* end, std::uint64_t bits, Size count, Index start) {
  static constexpr SetBits kTable;
  for (Size done = 0; done < count; done += 8, bits >>= 8, start += 8) {
    const std::uint8_t* places = kTable.places[bits & 255];
#if defined(__AVX2__)
    const __m256i wide = _mm256_cvtepu8_epi32(_mm_loadu_si64(places));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(end),
                        _mm256_add_epi32(wide, _mm256_set1_epi32(start)));
#else
    for (int i = 0; i < 8; ++i) end[i] = start + places[i];
#endif
    end += __builtin_popcount(bits & 255);
  }
  return end;
}

// For `values` that fill whole vectors, as in the next function.
template <class Real>
Size count_at_most(Span<const Real> values, Real limit) {
  Size count = 0;
  for (Size i = 0; i < values.size; i += kLanes<Real>)
    count += __builtin_popcount(flag_at_most<Real>(load(&values[i]), in_all_lanes(limit)));
  return count;
}

template <class Real>
Array<Index> indices_at_most(Span<const Real> values, Real limit) {
  auto found = Array<Index>::with_room(values.size + 8);
  Index* end = found.data;
  for (Size i = 0; i < values.size; i += kLanes<Real>)
    end = append_set_bits(end, flag_at_most<Real>(load(&values[i]), in_all_lanes(limit)),
                          kLanes<Real>, i);
  found.size = end - found.data;
  return found;
}

template <class Real>
Extent<Real> extent_of(Span<const Real> values) {
  Extent<Real> extent;
  if (values.size < kLanes<Real>) {
    for (Real value : values) extent.add(value);
    return extent;
  }
  Lanes<Real> low = in_all_lanes(kInf<Real>), high = -low;
  for (Size i = 0; i < values.size; i += kLanes<Real>) {
    const Lanes<Real> own = load(&values[least(i, values.size - kLanes<Real>)]);
    const Lanes<Real> finite_or_nan = own + (own - own);
    low = least(low, finite_or_nan), high = most(high, finite_or_nan);
  }
  return {least_lane<Real>(low), -least_lane<Real>(-high)};
}

// Gives the first of the `members` that have the least of their `values`, or `otherwise` if no
// value is below inf.
template <class Real>
Index find_least(Span<const Real> values, Span<const Index> members, Index otherwise) {
  Real low = extent_of(values).low;
  Index unbounded = 0, first = INT32_MAX;
  for (Real value : values) unbounded += value == -kInf<Real>;
  if (unbounded) low = -kInf<Real>;
  if (low == kInf<Real>) return otherwise;
  for (Size i = 0; i < values.size; ++i)
    first = least(first, members[i] | (-Index(values[i] != low) & INT32_MAX));
  return first;
}

// `work(count)`, where a small count is a constant, so that loops over it unroll.
template <class Work>
void with_constant(Size count, Work work) {
  if (count == 2) return work(Constant<2>());
  if (count == 3) return work(Constant<3>());
  if (count == 4) return work(Constant<4>());
  if (count == 5) return work(Constant<5>());
  work(count);
}

// Gives a row for each column of `values`, which holds its entries for the `members`.
template <class Real>
Matrix<Real> take_columns(Table<const Real> values, Span<const Index> members) {
  Matrix<Real> columns(values.columns, members.size);
  with_constant(values.columns, [&](auto m) {
    for (Size i = 0; i < members.size; ++i) {
      for (Size k = 0; k < m; ++k) columns[k][i] = values.data[members[i] * m + k];
    }
  });
  return columns;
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
