// SIMD vectors as wide as the instruction set allows, and powers that vectorise.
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
Lanes<T> broadcast(T value) {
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

constexpr Size ceil_div(Size count, Size each) { return (count + each - 1) / each; }

template <class T>
constexpr Size pad_to_lanes(Size count) {
  return ceil_div(count, kLanes<T>) * kLanes<T>;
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
      const Size start = minimum(k, count - kPiece);
      const Piece piece = formula([=](const T* other) {
        Piece own;
        std::memcpy(&own, other + start, sizeof own);
        return own;
      });
      std::memcpy(row + start, &piece, sizeof piece);
    }
  }
}

// Copies a row. For a short one that takes less time than a call of memcpy.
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

// Returns the minimum over the lanes of a vector.
template <class Real, Size kWidth = kLanes<Real>>
Real min_lane(Lanes<Real> lanes) {
  if constexpr (kWidth == 1) {
    return lanes[0];
  } else {
    return min_lane<Real, kWidth / 2>(minimum(lanes, swap_lanes<kWidth / 2>(lanes)));
  }
}

// Returns a bit for each lane in which `a` <= `b`.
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

// The positions of the set bits in each byte.
struct SetBits {
  std::uint8_t positions[256][8] = {};

  constexpr SetBits() {
    for (int byte = 0; byte < 256; ++byte) {
      for (int bit = 0, count = 0; bit < 8; ++bit) {
        if (byte >> bit & 1) positions[byte][count++] = bit;
      }
    }
  }
};

// Appends `start` plus the position of each set bit among the first `count`, and returns the new
// end. It may overwrite the next eight entries.
inline Index* append_set_bits(Index* end, std::uint64_t bits, Size count, Index start) {
  static constexpr SetBits kTable;
  for (Size done = 0; done < count; done += 8, bits >>= 8, start += 8) {
    const std::uint8_t* positions = kTable.positions[bits & 255];
#if defined(__AVX2__)
    const __m256i wide = _mm256_cvtepu8_epi32(_mm_loadu_si64(positions));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(end),
                        _mm256_add_epi32(wide, _mm256_set1_epi32(start)));
#else
    for (int i = 0; i < 8; ++i) end[i] = start + positions[i];
#endif
    end += __builtin_popcount(bits & 255);
  }
  return end;
}

// Counts the `values` that are at most `limit`. They must fill whole vectors.
template <class Real>
Size count_at_most(Span<const Real> values, Real limit) {
  Size count = 0;
  for (Size i = 0; i < values.size; i += kLanes<Real>)
    count += __builtin_popcount(flag_at_most<Real>(load(&values[i]), broadcast(limit)));
  return count;
}

// Lists the indices of the `values` that are at most `limit`. They must fill whole vectors.
template <class Real>
Array<Index> indices_at_most(Span<const Real> values, Real limit) {
  auto found = Array<Index>::with_capacity(values.size + 8);
  Index* end = found.data;
  for (Size i = 0; i < values.size; i += kLanes<Real>)
    end = append_set_bits(end, flag_at_most<Real>(load(&values[i]), broadcast(limit)), kLanes<Real>,
                          i);
  found.size = end - found.data;
  return found;
}

// Returns the least and the greatest of the finite values.
template <class Real>
Extent<Real> find_extent(Span<const Real> values) {
  Extent<Real> extent;
  if (values.size < kLanes<Real>) {
    for (Real value : values) extent.add(value);
    return extent;
  }
  Lanes<Real> low = broadcast(kInf<Real>), high = -low;
  for (Size i = 0; i < values.size; i += kLanes<Real>) {
    const Lanes<Real> own = load(&values[minimum(i, values.size - kLanes<Real>)]);
    const Lanes<Real> finite_or_nan = own + (own - own);
    low = minimum(low, finite_or_nan), high = maximum(high, finite_or_nan);
  }
  return {min_lane<Real>(low), -min_lane<Real>(-high)};
}

// Returns the first of the `members` with the least of their `values`, or `otherwise` if no value
// is below inf.
template <class Real>
Index find_least(Span<const Real> values, Span<const Index> members, Index otherwise) {
  Real low = find_extent(values).low;
  Index unbounded = 0, first = INT32_MAX;
  for (Real value : values) unbounded += value == -kInf<Real>;
  if (unbounded) low = -kInf<Real>;
  if (low == kInf<Real>) return otherwise;
  for (Size i = 0; i < values.size; ++i)
    first = minimum(first, members[i] | (-Index(values[i] != low) & INT32_MAX));
  return first;
}

// Calls `work(count)` with a small count as a compile-time constant, so that loops over it unroll.
template <class Work>
void with_constant(Size count, Work work) {
  if (count == 2) return work(Constant<2>());
  if (count == 3) return work(Constant<3>());
  if (count == 4) return work(Constant<4>());
  if (count == 5) return work(Constant<5>());
  work(count);
}

// Gathers the rows of the `members`, transposed: a row for each column of `values`.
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

// The layout of the bits of a float or a double.
template <class Real>
struct Format {
  static constexpr bool kSingle = sizeof(Real) == 4;
  using Word = std::conditional_t<kSingle, std::uint32_t, std::uint64_t>;
  static constexpr int kDigits = kSingle ? 23 : 52, kBias = kSingle ? 127 : 1023;
  // Added to this, a whole number shows in the lowest bits.
  static constexpr Real kShift = Real(Word(3) << (kDigits - 1));
};

constexpr double kLn2 = 0.6931471805599453;

// Evaluates a polynomial by Estrin's scheme: coefficient(k) z^k, summed for k from `kFrom`.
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

// Returns log2(x) for x in [0, inf]. 0 and inf count as the powers of 2 just outside the normal
// range.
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

// Returns 2^y, which saturates at the ends of the normal range.
template <class Real>
inline Real exp2(Real y) {
  using F = Format<Real>;
  y = clip<Real>(y, 2 - F::kBias, F::kBias);
  const Real shifted = y + (F::kShift + F::kBias), whole = shifted - (F::kShift + F::kBias);
  const Real scale = bits_as<Real>(bits_as<typename F::Word>(shifted) << F::kDigits);
  return scale * series<0, F::kSingle ? 7 : 13>(y - whole, Exponential());
}

// Raises each base to its `exponent(i)`, in place. Two short loops keep more work in flight than
// one.
template <class Real, class Exponent>
void raise(Span<Real> bases, Exponent exponent) {
#pragma omp simd
  for (Size i = 0; i < bases.size; ++i) bases[i] = log2(bases[i]) * exponent(i);
#pragma omp simd
  for (Size i = 0; i < bases.size; ++i) bases[i] = exp2(bases[i]);
}

}  // namespace moga
