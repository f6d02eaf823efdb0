// Sharing a loop with XLA's threads.
#pragma once

#include <atomic>
#include <exception>
#include <functional>
#include <thread>
#include <utility>

#include "arrays.h"
#include "xla/ffi/api/c_api.h"

namespace moga {

inline thread_local const XLA_FFI_CallFrame* current_frame = nullptr;

// The caller takes items too, and waits only for those that a helper has begun. So a busy pool
// can neither delay nor block it.
class SharedLoop {
 public:
  SharedLoop(Size count, std::function<void(Size)> item) : count_(count), item_(std::move(item)) {}

  static void run(const std::shared_ptr<SharedLoop>& loop) {
    const XLA_FFI_Api* api = current_frame->api;
    Size threads = 1;
    XLA_FFI_ThreadPool_NumThreads_Args ask{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                           current_frame->ctx, &threads};
    succeeded(api->XLA_FFI_ThreadPool_NumThreads(&ask));
    for (Size helper = 1; helper < minimum(threads, loop->count_); ++helper) {
      auto* held = new (std::nothrow) std::shared_ptr<SharedLoop>(loop);
      XLA_FFI_ThreadPool_Schedule_Args task{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                            current_frame->ctx, help, held};
      if (held && !succeeded(api->XLA_FFI_ThreadPool_Schedule(&task))) delete held;
    }
    loop->take_items();
    while (loop->done_ < loop->count_) std::this_thread::yield();
    if (loop->failed_) std::rethrow_exception(std::exchange(loop->failure_, nullptr));
  }

 private:
  static bool succeeded(XLA_FFI_Error* error) {
    XLA_FFI_Error_Destroy_Args args{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
    if (error) current_frame->api->XLA_FFI_Error_Destroy(&args);
    return !error;
  }

  static void help(void* data) {
    std::unique_ptr<std::shared_ptr<SharedLoop>> held(
        static_cast<std::shared_ptr<SharedLoop>*>(data));
    const XLA_FFI_CallFrame* before = std::exchange(current_frame, (*held)->frame_);
    (*held)->take_items();
    current_frame = before;
  }

  void take_items() {
    for (Size i = next_++; i < count_; i = next_++) {
      try {
        if (!failed_) item_(i);
      } catch (...) {
        if (!failed_.exchange(true)) failure_ = std::current_exception();
      }
      ++done_;
    }
  }

  const XLA_FFI_CallFrame* const frame_ = current_frame;
  const Size count_;
  const std::function<void(Size)> item_;
  std::atomic<Size> next_{0}, done_{0};
  std::atomic<bool> failed_{false};
  std::exception_ptr failure_;
};

// Calls `item(i)` for each i below `count`. Waking a thread is worth it only if all of them
// together take more than about 100 microseconds, which the caller estimates.
template <class Item>
void in_parallel(Size count, Size nanoseconds, Item item) {
  if (count > 1 && nanoseconds > 100'000) {
    return SharedLoop::run(std::make_shared<SharedLoop>(count, std::ref(item)));
  }
  for (Size i = 0; i < count; ++i) item(i);
}

// Calls `block(start, stop)` for blocks of `each`. They do not depend on the number of threads, so
// neither does any result.
template <class Block>
void in_blocks(Size count, Size each, Size nanoseconds, Block block) {
  in_parallel((count + each - 1) / each, nanoseconds,
              [&](Size i) { block(i * each, minimum(count, (i + 1) * each)); });
}

}  // namespace moga
