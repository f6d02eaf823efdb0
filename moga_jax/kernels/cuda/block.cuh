// What the threads of a block work out together. Mostly each thread stands for one member.
//
// Every thread of the block must make each of these calls. A call waits for all threads, so what a
// thread has written to shared memory before it is there for the others after it. It also waits
// before it returns, so that the next call may use the same shared memory.
#pragma once

#include "arrays.cuh"

constexpr int kWarps = kThreads / 32;
constexpr unsigned kAllLanes = ~0u;

int thread_id() { return threadIdx.x; }
int warp_id() { return threadIdx.x / 32; }
int lane_id() { return threadIdx.x % 32; }

int count_in_block(bool flag) { return __syncthreads_count(flag); }
bool any_in_block(bool flag) { return __syncthreads_or(flag); }

// Calls `action(i)` for this thread's share of 0 to `count`, among all blocks of the run.
template <class Action>
void for_each_entry(int count, Action action) {
#pragma unroll 4
  for (int i = part() * kThreads + thread_id(); i < count; i += kBlocks * kThreads) action(i);
}

// Combines the values of one warp, whose lanes all get the answer. `T` is any plain struct.
template <class T, class Combine>
T reduce_in_warp(T value, Combine combine) {
  struct Words {
    unsigned each[sizeof(T) / 4];
  };
#pragma unroll
  for (int step = 16; step > 0; step /= 2) {
    Words other = __builtin_bit_cast(Words, value);
    for (unsigned& word : other.each) word = __shfl_xor_sync(kAllLanes, word, step);
    value = combine(value, __builtin_bit_cast(T, other));
  }
  return value;
}

unsigned min_in_warp(unsigned value) {
#if __CUDA_ARCH__ >= 800
  return __reduce_min_sync(kAllLanes, value);
#else
  return reduce_in_warp(value, minimum<unsigned>);
#endif
}

// Combines the values of the whole block, always in the same order.
template <class T, class Combine>
T reduce(T value, Combine combine) {
  struct Bytes {  // since a shared variable can have no constructor
    alignas(T) char each[sizeof(T)];
  };
  __shared__ Bytes of_warp[kWarps];
  value = reduce_in_warp(value, combine);
  if (lane_id() == 0) of_warp[warp_id()] = __builtin_bit_cast(Bytes, value);
  __syncthreads();
  value = __builtin_bit_cast(T, of_warp[0]);
#pragma unroll
  for (int w = 1; w < kWarps; ++w) value = combine(value, __builtin_bit_cast(T, of_warp[w]));
  __syncthreads();
  return value;
}

template <class T>
T sum_in_block(T value) {
  return reduce(value, [](T a, T b) { return a + b; });
}

unsigned min_in_block(unsigned value) {
  __shared__ unsigned of_warp[kWarps];
  value = min_in_warp(value);
  if (lane_id() == 0) of_warp[warp_id()] = value;
  __syncthreads();
#pragma unroll
  for (int w = 0; w < kWarps; ++w) value = minimum(value, of_warp[w]);
  __syncthreads();
  return value;
}

int max_in_block(int count) { return ~min_in_block(~count); }

// Returns the first thread with the least value.
int argmin(Real value) {
  struct Best {
    Real value, thread;
  };
  return reduce(Best{value, Real(thread_id())},
                [](Best a, Best b) {
                  return b.value < a.value || (b.value == a.value && b.thread < a.thread) ? b : a;
                })
      .thread;
}

Extent<Real> join(Extent<Real> a, Extent<Real> b) {
  return {fmin(a.low, b.low), fmax(a.high, b.high)};
}

// Returns the least and the greatest of the threads' finite values.
Extent<Real> extent_in_block(Real value) {
  Extent<Real> own;
  own.add(value);
  return reduce(own, [](Extent<Real> a, Extent<Real> b) { return join(a, b); });
}
