// The handler that launches any CUDA kernel. It needs no CUDA toolkit, since `cuda/driver.py` loads
// the kernels and hands over the driver's function.
#pragma once

#include <mutex>
#include <unordered_map>

#include "call.h"

namespace moga {

// The driver's `cuLaunchKernel`.
using Launch = int(void* kernel, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned,
                   unsigned, unsigned dynamic_shared_bytes, void* stream, void** parameters,
                   void**);

struct Loaded {
  Launch* launch;
  void* kernel;
};

inline std::mutex loading;
inline std::unordered_map<Size, Loaded> loaded;  // by the number that a call names

// As `Buffer` in `cuda/arrays.cuh`.
struct DeviceBuffer {
  void* data;
  Size stride;
};

inline void launch(const XLA_FFI_CallFrame& frame, void* stream) {
  const auto& strides =
      *static_cast<const XLA_FFI_Array*>(find_attribute("strides", XLA_FFI_AttrType_ARRAY));
  require(strides.dtype == XLA_FFI_DataType_S64 &&
              Size(strides.size) == frame.args.size + frame.rets.size,
          "it needs a stride for each array");
  std::vector<DeviceBuffer> buffers;
  for (Size i = 0; i < Size(strides.size); ++i) {
    void* buffer = i < frame.args.size ? frame.args.args[i] : frame.rets.rets[i - frame.args.size];
    buffers.push_back(
        {static_cast<XLA_FFI_Buffer*>(buffer)->data, static_cast<const Size*>(strides.data)[i]});
  }
  const Loaded found = [] {
    const std::lock_guard<std::mutex> lock(loading);
    return loaded[read_setting("kernel")];
  }();
  require(found.launch,
          "another process compiled this program, so its CUDA kernels are not loaded");
  void* parameters[] = {buffers.data()};
  if (const int code =
          found.launch(found.kernel, read_setting("blocks"), 1, 1, read_setting("threads"), 1, 1, 0,
                       stream, parameters, nullptr)) {
    throw std::runtime_error("cuLaunchKernel gave the CUDA error " + std::to_string(code));
  }
}

inline XLA_FFI_Error* launcher(XLA_FFI_CallFrame* frame) {
  // With this trait XLA may put the launch into a CUDA graph.
  if (describe_handler(*frame, XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE)) return nullptr;
  XLA_FFI_Stream_Get_Args ask{XLA_FFI_Stream_Get_Args_STRUCT_SIZE, nullptr, frame->ctx, nullptr};
  if (XLA_FFI_Error* failure = frame->api->XLA_FFI_Stream_Get(&ask)) return failure;
  return guard(*frame, [&] { launch(*frame, ask.stream); });
}

}  // namespace moga
