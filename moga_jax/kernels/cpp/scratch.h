// Memory for short-lived arrays. A generation needs about a hundred, and malloc would take a
// twentieth of its time.
#pragma once

#include <atomic>
#include <cstddef>
#include <memory>
#include <new>
#include <utility>

namespace moga {

// Small requests are stacked in the thread's own block. They must be freed on the same thread.
class Scratch {
 public:
  explicit Scratch(std::size_t bytes) : lines_(bytes / sizeof(Line) + 1), block_(&own_block()) {
    if (lines_ > kBlockLines - block_->used) {
      data_ = static_cast<Line*>(::operator new(bytes, kAlignment)), block_ = nullptr;
      return;
    }
    if (!block_->lines) block_->lines = allocate_lines();
    data_ = &block_->lines[block_->used];
    block_->used += lines_, ++block_->holders;
    // The last holder may have had another type. None of its reads or writes may move past here.
    std::atomic_signal_fence(std::memory_order_seq_cst);
  }

  Scratch(Scratch&& other) noexcept
      : lines_(other.lines_),
        block_(std::exchange(other.block_, nullptr)),
        data_(std::exchange(other.data_, nullptr)) {}

  Scratch& operator=(Scratch&& other) noexcept {
    std::swap(lines_, other.lines_), std::swap(block_, other.block_), std::swap(data_, other.data_);
    return *this;
  }

  ~Scratch() {
    if (!block_) {
      ::operator delete(data_, kAlignment);
    } else if (--block_->holders == 0) {
      block_->used = 0;
    } else if (data_ + lines_ == block_->lines + block_->used) {
      block_->used -= lines_;
    }
  }

  template <class T>
  T* as() const {
    return reinterpret_cast<T*>(data_);
  }

 private:
#if defined(__SANITIZE_ADDRESS__)
  // The sanitizer can only watch memory of the exact size from the heap.
  static constexpr std::size_t kBlockLines = 0;
#else
  static constexpr std::size_t kBlockLines = 4096;
#endif
  static constexpr std::align_val_t kAlignment{64};
  struct alignas(64) Line {
    std::byte bytes[64];
  };
  struct Block {  // without a destructor, so that reaching it needs no check
    Line* lines = nullptr;
    std::size_t used = 0, holders = 0;
  };

  static Block& own_block() {
    static thread_local Block block;
    return block;
  }

  [[gnu::noinline]] static Line* allocate_lines() {
    static thread_local std::unique_ptr<Line[]> owned(new Line[kBlockLines]);
    return owned.get();
  }

  std::size_t lines_;
  Block* block_;
  Line* data_;
};

}  // namespace moga
