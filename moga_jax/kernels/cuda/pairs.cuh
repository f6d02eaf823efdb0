// Comparing each thread's value with those of all others, as `survival/pairs_matrix.py` does by
// matrices. A thread keeps its column of such a matrix in registers, as a set of bits.
#pragma once

#include "block.cuh"

// A set of threads, with a word for each warp.
struct Set {
  unsigned words[kWarps];

  template <class Word>
  static Set by_warp(Word word_of) {
    Set set;
#pragma unroll
    for (int w = 0; w < kWarps; ++w) set.words[w] = word_of(w);
    return set;
  }

  Set operator&(Set other) const {
    return by_warp([&](int w) { return words[w] & other.words[w]; });
  }
  Set operator|(Set other) const {
    return by_warp([&](int w) { return words[w] | other.words[w]; });
  }
  Set operator~() const {
    return by_warp([&](int w) { return ~words[w]; });
  }

  int count() const {
    int total = 0;
#pragma unroll
    for (unsigned word : words) total += __popc(word);
    return total;
  }

  bool any() const {
    unsigned all = 0;
#pragma unroll
    for (unsigned word : words) all |= word;
    return all != 0;
  }
};

unsigned earlier_lanes() { return (1u << lane_id()) - 1; }

Set earlier_threads() {
  return Set::by_warp([](int w) {
    return w < warp_id() ? kAllLanes : w == warp_id() ? earlier_lanes() : 0;
  });
}

// Returns the set of the threads whose flag is true.
Set collect_set(bool flag) {
  __shared__ unsigned of_warp[kWarps];
  const unsigned word = __ballot_sync(kAllLanes, flag);
  if (lane_id() == 0) of_warp[warp_id()] = word;
  __syncthreads();
  const Set set = Set::by_warp([](int w) { return of_warp[w]; });
  __syncthreads();
  return set;
}

// The threads whose value is less than this one's, and those whose value is at most this one's.
struct Comparison {
  Set less, at_most;

  Set equal() const { return at_most & ~less; }
  // Those that a stable sort would put first.
  Set before() const { return less | (at_most & earlier_threads()); }
};

// Each warp sorts its own 32 values, and notes for each which of its lanes lie below that. A binary
// search in that list then gives a whole word of a set in five steps. No value may be NaN.
Comparison compare(Real value) {
  struct alignas(8) Lanes {
    unsigned less, at_most;
  };
  alignas(16) __shared__ Real sorted[kWarps][32];
  __shared__ Lanes lanes[kWarps][32];

  Real* const of_my_warp = sorted[warp_id()];
  of_my_warp[lane_id()] = value;
  __syncwarp();
  unsigned less = 0;
#pragma unroll
  for (int lane = 0; lane < 32; ++lane) {
    if (of_my_warp[lane] < value) less |= 1u << lane;
  }
  const unsigned equal = __match_any_sync(kAllLanes, less);
  const int place = __popc(less | (equal & earlier_lanes()));
  __syncwarp();
  of_my_warp[place] = value, lanes[warp_id()][place] = {less, less | equal};
  __syncthreads();

  Comparison found;
#pragma unroll
  for (int w = 0; w < kWarps; ++w) {
    int next = 0;  // the first that is not less, or else the last
#pragma unroll
    for (int step = 16; step > 0; step /= 2) {
      if (sorted[w][next + step - 1] < value) next += step;
    }
    const Real rival = sorted[w][next];
    const Lanes below = lanes[w][next];
    found.less.words[w] = rival < value ? below.at_most : below.less;
    found.at_most.words[w] = rival <= value ? below.at_most : below.less;
  }
  __syncthreads();
  return found;
}

// Each thread puts a value at a different place in a list that all can read until the next call.
const Real* put_in_order(Real value, int place) {
  __shared__ Real ordered[kThreads];
  __syncthreads();
  ordered[place] = value;
  __syncthreads();
  return ordered;
}
