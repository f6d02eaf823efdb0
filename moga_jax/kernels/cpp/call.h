// Receiving a call from XLA. It uses the C interface alone, which later versions of JAX keep.
#pragma once

#include <cstdio>
#include <stdexcept>
#include <string>
#include <string_view>

#include "threads.h"

namespace moga {

constexpr Size kAny = -1;

template <class T>
constexpr XLA_FFI_DataType type_of() {
  if (std::is_same_v<T, bool>) return XLA_FFI_DataType_PRED;
  if (std::is_same_v<T, Index>) return XLA_FFI_DataType_S32;
  if (std::is_same_v<T, std::uint32_t>) return XLA_FFI_DataType_U32;
  return std::is_same_v<T, float> ? XLA_FFI_DataType_F32 : XLA_FFI_DataType_F64;
}

inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

inline void require_rows(Span<const Index> rows, Size count) {
  Index missing = 0;
  for (Index row : rows) missing += std::uint32_t(row) >= std::uint32_t(count);
  require(!missing, "a row is missing");
}

// One run's arguments or results, which a kernel takes in order. Each is checked as it is taken.
// Under vmap an array has a leading axis of runs, unless it is an argument that they share.
template <bool kResults>
class Buffers {
  template <class T>
  using Entry = std::conditional_t<kResults, T, const T>;

 public:
  Buffers(void** buffers, Size count, Size runs, Size run)
      : buffers_(buffers), count_(count), runs_(runs), run_(run) {}

  bool any_left() const { return next_ < count_; }

  // Tells whether the next array is there, and skips it if not. None is an empty vector of bytes.
  bool is_given() {
    const bool left_out = peek().dtype == XLA_FFI_DataType_S8;
    next_ += left_out;
    return !left_out;
  }

  template <class T>
  Entry<T>& scalar() {
    return *take<T>(0, nullptr);
  }

  template <class T>
  Span<Entry<T>> vector(Size size = kAny) {
    T* data = take<T>(1, &size);
    return {data, size};
  }

  template <class T>
  Table<Entry<T>> table(Size rows = kAny, Size columns = kAny) {
    Size shape[] = {rows, columns};
    T* data = take<T>(2, shape);
    return {data, shape[0], shape[1]};
  }

  template <class T>
  Span<Entry<T>> optional_vector(Size size) {
    return is_given() ? vector<T>(size) : Span<Entry<T>>();
  }

  template <class T>
  Table<Entry<T>> optional_table(Size rows, Size columns = kAny) {
    return is_given() ? table<T>(rows, columns) : Table<Entry<T>>();
  }

 private:
  const XLA_FFI_Buffer& peek() const {
    require(any_left(), "it got too few arrays");
    return *static_cast<const XLA_FFI_Buffer*>(buffers_[next_]);
  }

  template <class T>
  T* take(Size rank, Size* shape) {
    const XLA_FFI_Buffer& buffer = peek();
    const bool mapped = buffer.rank == rank + 1 && buffer.dims[0] == runs_;
    bool fits = mapped || (buffer.rank == rank && (!kResults || runs_ == 1));
    Size entries = 1;
    for (Size axis = 0; fits && axis < rank; ++axis) {
      const Size length = buffer.dims[axis + mapped];
      fits = (shape[axis] == kAny || shape[axis] == length) && length <= INT32_MAX;
      entries *= shape[axis] = length;
    }
    if (!fits || buffer.dtype != type_of<T>()) {
      throw std::invalid_argument((kResults ? "result " : "argument ") + std::to_string(next_) +
                                  (fits ? " has the wrong dtype" : " has the wrong shape"));
    }
    ++next_;
    static T nothing;  // XLA may give an empty array no address
    return entries ? static_cast<T*>(buffer.data) + mapped * run_ * entries : &nothing;
  }

  void** buffers_;
  Size count_, runs_, run_, next_ = 0;
};

inline const void* find_attribute(std::string_view name, XLA_FFI_AttrType type) {
  const XLA_FFI_Attrs& all = current_frame->attrs;
  for (Size i = 0; i < all.size; ++i) {
    const std::string_view own(all.names[i]->ptr, all.names[i]->len);
    if (own == name && all.types[i] == type) return all.attrs[i];
  }
  throw std::invalid_argument("it lacks the setting " + std::string(name));
}

inline Size read_setting(std::string_view name) {
  const auto* scalar =
      static_cast<const XLA_FFI_Scalar*>(find_attribute(name, XLA_FFI_AttrType_SCALAR));
  require(scalar->dtype == XLA_FFI_DataType_S64, "a setting is no int64");
  return *static_cast<const Size*>(scalar->value);
}

// Copies an argument to the result that updates it, unless both have the same memory.
template <class T>
void copy_unless_aliased(Span<const T> from, Span<T> to) {
  require(from.size == to.size, "a result differs from the argument that it updates");
  if (from.data != to.data) std::copy(from.begin(), from.end(), to.data);
}

using Arguments = Buffers<false>;
using Results = Buffers<true>;
using Kernel = void(Arguments&, Results&);

// Calls a kernel once for each run of a batch, on several threads if that is worth it.
inline void for_each_run(Kernel* kernel) {
  const XLA_FFI_CallFrame& frame = *current_frame;
  const Size runs = read_setting("runs");
  Size entries = 0;  // each takes about a nanosecond
  for (Size i = 0; runs > 1 && i < frame.rets.size; ++i) {
    const auto& buffer = *static_cast<const XLA_FFI_Buffer*>(frame.rets.rets[i]);
    Size size = 1;
    for (Size axis = 0; axis < buffer.rank; ++axis) size *= buffer.dims[axis];
    entries += size;
  }
  in_parallel(runs, 2 * entries, [&](Size run) {
    Arguments arguments(frame.args.args, frame.args.size, runs, run);
    Results results(frame.rets.rets, frame.rets.size, runs, run);
    kernel(arguments, results);
    require(!arguments.any_left() && !results.any_left(), "it got too many arrays");
  });
}

inline XLA_FFI_Error* make_error(XLA_FFI_Error_Code code, const char* message) {
  XLA_FFI_Error_Create_Args args{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return current_frame->api->XLA_FFI_Error_Create(&args);
}

// Answers XLA if it only asks for the handler's metadata, and tells whether that was so.
inline bool describe_handler(const XLA_FFI_CallFrame& frame, XLA_FFI_Handler_Traits traits) {
  if (!frame.extension_start || frame.extension_start->type != XLA_FFI_Extension_Metadata)
    return false;
  auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame.extension_start)->metadata;
  metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                           XLA_FFI_API_MINOR};
  metadata->traits = traits;
  return true;
}

// Does the `work` of a call, and turns an exception into an error for XLA.
template <class Work>
XLA_FFI_Error* guard(const XLA_FFI_CallFrame& frame, Work work) {
  current_frame = &frame;
  try {
    work();
    return nullptr;
  } catch (const std::bad_alloc&) {
    return make_error(
        XLA_FFI_Error_Code_RESOURCE_EXHAUSTED,
        "A kernel of moga-jax ran out of memory. Use a smaller population or fewer runs.");
  } catch (const std::exception& refusal) {
    char message[200];
    std::snprintf(message, sizeof message, "A kernel of moga-jax refused its call: %s.",
                  refusal.what());
    return make_error(XLA_FFI_Error_Code_INVALID_ARGUMENT, message);
  }
}

// The function that XLA calls. It picks the float32 or the float64 version of a kernel.
template <Kernel* kSingle, Kernel* kDouble = kSingle>
XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (describe_handler(*frame, 0)) return nullptr;
  return guard(*frame, [] { for_each_run(read_setting("float64") ? kDouble : kSingle); });
}

}  // namespace moga
