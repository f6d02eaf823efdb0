// What CUDA has built in, acted out on a CPU, one block after another.
//
// Each thread of a block is a fibre. The warps take turns in a shuffled order, each as far as it
// can go, and shared memory starts as rubbish. With THREADS they are real threads, for the
// sanitizers.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>

using std::cbrt, std::fmax, std::fmin, std::isnan;

#define __global__ __attribute__((visibility("default")))
#define __launch_bounds__(...)
#define __CUDA_ARCH__ 900

#ifdef THREADS
#include "threads.h"
#else
#include "fibres.h"
#endif

namespace emulator {

inline unsigned block_size;
inline long barriers, exchanges;  // that thread 0 has made

// Where a group of threads meet. Each brings a word, and may read those of the others until the
// next meeting but one. Only a barrier orders memory, so that a shuffle hides no race.
template <unsigned kMost>
struct Meeting {
  std::atomic<unsigned> present, round, words[2][kMost];

  const std::atomic<unsigned>* join(unsigned size, unsigned place, unsigned word, bool orders) {
    const auto loose = std::memory_order_relaxed;
    const unsigned now = round.load(loose);
    words[now % 2][place].store(word, loose);
    if (present.fetch_add(1, orders ? std::memory_order_acq_rel : loose) + 1 == size) {
      present.store(0, loose), round.store(now + 1, orders ? std::memory_order_release : loose);
      wake(round);
    }
    wait_for_change(round, now);
    (void)round.load(orders ? std::memory_order_acquire : loose);
    return words[now % 2];
  }
};

inline Meeting<1024> block;
inline Meeting<32> warps[32], warp_barriers[32];

// Calls `take(lane, word)` with the word of each lane of the warp.
template <class Take>
void exchange(unsigned mask, unsigned word, Take take) {
  if (mask != ~0u) std::abort();
  if (threadIdx.x == 0) ++exchanges;
  const auto* words = warps[threadIdx.x / 32].join(32, threadIdx.x % 32, word, false);
  for (unsigned lane = 0; lane < 32; ++lane)
    take(lane, words[lane].load(std::memory_order_relaxed));
}

}  // namespace emulator

inline struct {
  unsigned x;
} blockIdx;

inline void __syncthreads() {
  if (threadIdx.x == 0) ++emulator::barriers;
  emulator::block.join(emulator::block_size, threadIdx.x, 0, true);
}
inline int __syncthreads_count(bool flag) {
  if (threadIdx.x == 0) ++emulator::barriers;
  const auto* flags = emulator::block.join(emulator::block_size, threadIdx.x, flag, true);
  int count = 0;
  for (unsigned i = 0; i < emulator::block_size; ++i)
    count += flags[i].load(std::memory_order_relaxed);
  return count;
}
inline int __syncthreads_or(bool flag) { return __syncthreads_count(flag); }
inline void __syncwarp() {
  emulator::warp_barriers[threadIdx.x / 32].join(32, threadIdx.x % 32, 0, true);
}

inline unsigned __match_any_sync(unsigned mask, unsigned own) {
  unsigned lanes = 0;
  emulator::exchange(mask, own,
                     [&](unsigned lane, unsigned word) { lanes |= unsigned(word == own) << lane; });
  return lanes;
}
inline unsigned __ballot_sync(unsigned mask, bool flag) {
  const unsigned alike = __match_any_sync(mask, flag);
  return flag ? alike : ~alike;
}
inline unsigned __reduce_min_sync(unsigned mask, unsigned value) {
  emulator::exchange(mask, value, [&](unsigned, unsigned word) { value = std::min(value, word); });
  return value;
}
inline unsigned __shfl_xor_sync(unsigned mask, unsigned value, unsigned step) {
  emulator::exchange(mask, value, [&](unsigned lane, unsigned word) {
    if (lane == (threadIdx.x % 32 ^ step)) value = word;
  });
  return value;
}

template <class T>
T __ldg(const T* address) {
  return *address;
}
#define __popc __builtin_popcount
#define __ffs __builtin_ffs
#define __ffsll __builtin_ffsll
#define __log2f log2f
#define __float_as_uint(value) __builtin_bit_cast(unsigned, value)
#define __uint_as_float(word) __builtin_bit_cast(float, word)

namespace emulator {

template <class Parameter>
void launch(void (*kernel)(Parameter), unsigned blocks, unsigned threads, const void* parameter) {
  block_size = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    run_block(threads, [&] { kernel(*static_cast<const Parameter*>(parameter)); });
  }
}

}  // namespace emulator
