// The threads of a block as threads of the host.
#pragma once

#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#define __shared__ static

inline thread_local struct {
  unsigned x;
} threadIdx;

namespace emulator {

// The sanitizer knows nothing of a bare futex, so that orders no memory in its eyes.
inline void wake(std::atomic<unsigned>& value) {
  syscall(SYS_futex, &value, FUTEX_WAKE_PRIVATE, 1024);
}

inline void wait_for_change(const std::atomic<unsigned>& value, unsigned old_value) {
  while (value.load(std::memory_order_relaxed) == old_value) {
    syscall(SYS_futex, &value, FUTEX_WAIT_PRIVATE, old_value, nullptr);
  }
}

template <class Body>
void run_block(unsigned count, Body body) {
  struct Thread {
    pthread_t handle;
    unsigned number;
    Body* body;
  } threads[1024];
  auto start = [](void* data) -> void* {
    threadIdx.x = static_cast<Thread*>(data)->number;
    (*static_cast<Thread*>(data)->body)();
    return nullptr;
  };
  pthread_attr_t small;
  pthread_attr_init(&small), pthread_attr_setstacksize(&small, 1 << 18);
  for (unsigned i = 0; i < count; ++i) {
    threads[i].number = i, threads[i].body = &body;
    if (pthread_create(&threads[i].handle, &small, start, &threads[i])) std::abort();
  }
  for (unsigned i = 0; i < count; ++i) pthread_join(threads[i].handle, nullptr);
}

}  // namespace emulator
