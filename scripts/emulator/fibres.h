// The threads of a block as fibres on one thread of the host.
#pragma once

#include <setjmp.h>
#include <ucontext.h>

#define __shared__ static __attribute__((section("shared")))
extern "C" __attribute__((visibility("hidden"))) char __start_shared[], __stop_shared[];
__shared__ __attribute__((used)) char so_that_the_section_exists;

inline struct {
  unsigned x;
} threadIdx;

namespace emulator {

struct Fibre {
  jmp_buf place;
  bool has_begun, is_done;
  const std::atomic<unsigned>* awaited;
  unsigned old_value;

  bool can_go() const { return !is_done && (!awaited || *awaited != old_value); }
};

inline Fibre fibres[1024];
inline jmp_buf scheduler;
inline void (*task)(const void*);
inline const void* task_data;

// `swapcontext` would make a system call each time.
__attribute__((noinline)) inline void switch_from(jmp_buf from, jmp_buf to) {
  if (!_setjmp(from)) _longjmp(to, 1);
}

inline void wake(std::atomic<unsigned>&) {}

inline void wait_for_change(const std::atomic<unsigned>& value, unsigned old_value) {
  Fibre& own = fibres[threadIdx.x];
  own.awaited = &value, own.old_value = old_value;
  switch_from(own.place, scheduler);
}

inline void work_for_ever() {
  for (Fibre& own = fibres[threadIdx.x];; switch_from(own.place, scheduler)) {
    task(task_data), own.is_done = true;
  }
}

__attribute__((noinline)) inline void resume(Fibre& fibre) {
  if (fibre.has_begun) return switch_from(scheduler, fibre.place);
  constexpr size_t kStackBytes = 1 << 16;
  ucontext_t start;
  getcontext(&start);
  start.uc_stack = {std::malloc(kStackBytes), 0, kStackBytes};
  makecontext(&start, work_for_ever, 0);
  fibre.has_begun = true;
  if (!_setjmp(scheduler)) setcontext(&start);
}

// Runs a warp until all its lanes wait for other warps, and says whether any could go.
inline bool run_warp(unsigned warp, unsigned shuffle) {
  for (bool has_moved = false;; has_moved = true) {
    bool any = false;
    for (unsigned lane = 0; lane < 32; ++lane) {
      Fibre& fibre = fibres[threadIdx.x = 32 * warp + (lane ^ shuffle)];
      if (fibre.can_go()) any = true, resume(fibre);
    }
    if (!any) return has_moved;
  }
}

template <class Body>
void run_block(unsigned threads, Body body) {
  static unsigned seed;
  task = [](const void* data) { (*static_cast<const Body*>(data))(); }, task_data = &body;
  std::memset(__start_shared, 0x7B, __stop_shared - __start_shared);
  for (unsigned i = 0; i < threads; ++i) fibres[i].is_done = false, fibres[i].awaited = nullptr;
  for (bool has_moved = true; has_moved;) {
    unsigned order[32] = {};
    for (unsigned w = 0; w < threads / 32; ++w)
      order[w] = w, std::swap(order[w], order[rand_r(&seed) % (w + 1)]);
    has_moved = false;
    for (unsigned w = 0; w < threads / 32; ++w) has_moved |= run_warp(order[w], rand_r(&seed) % 32);
  }
  if (!std::all_of(fibres, fibres + threads, [](const Fibre& fibre) { return fibre.is_done; })) {
    std::fputs("The threads of a block wait for one that never comes.\n", stderr), std::abort();
  }
}

}  // namespace emulator
