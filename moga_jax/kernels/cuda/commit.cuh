// Overwriting the state of each run that goes on. `commit.py` defines it.
#pragma once

#include "block.cuh"

// The memory of an array of any type.
struct Memory {
  void* data;
  int bytes;

  template <class Array>
  Memory(Array array) : data((void*)array.data), bytes(array.size() * sizeof(*array.data)) {}
};

struct alignas(16) Quad {
  unsigned words[4];
};

template <class Unit>
void copy(const Unit* __restrict__ from, Unit* __restrict__ to, int bytes) {
  for_each_entry(bytes / sizeof(Unit), [&](int i) { to[i] = from[i]; });
}

// The results are the old arrays, changed in place.
void commit(List<Memory>, List<Memory> fresh, In<Flag> going, List<Memory> kept) {
  if (!*going) return;
#pragma unroll
  for (int i = 0; i < int(fresh.size()); ++i) {
    const auto [from, bytes] = fresh.begin()[i];
    void* const to = kept.begin()[i].data;
    const auto alignment = (unsigned long long)from | (unsigned long long)to | bytes;
    if (bytes > 16 * kThreads && alignment % 16 == 0) {
      copy((const Quad*)from, (Quad*)to, bytes);
    } else if (bytes % 4 == 0 && alignment % 4 == 0) {
      copy((const unsigned*)from, (unsigned*)to, bytes);
    } else {
      copy((const Flag*)from, (Flag*)to, bytes);
    }
  }
}
