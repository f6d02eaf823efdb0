// Stands in for NVIDIA's driver. An image is the path of a library that emulates a kernel.
#include <dlfcn.h>

#include <mutex>

#include "xla/ffi/api/c_api.h"

enum Code { kSuccess = 0, kInvalidValue = 1, kInvalidImage = 200, kNotFound = 500 };
using Emulated = void(unsigned blocks, unsigned threads, const void* parameter);
static char the_stream;

extern "C" {

XLA_FFI_Handler* real_launcher;
int launch_error;  // that every launch is to give
long launches;

int cuInit(unsigned flags) { return flags ? kInvalidValue : kSuccess; }

int cuLibraryLoadData(void** library, const char* image, void*, void*, unsigned, void*, void*,
                      unsigned) {
  return (*library = dlopen(image, RTLD_NOW)) ? kSuccess : kInvalidImage;
}

int cuLibraryGetKernel(void** kernel, void* library, const char* name) {
  return dlsym(library, name) && (*kernel = dlsym(library, "emulate")) ? kSuccess : kNotFound;
}

int cuLaunchKernel(void* kernel, unsigned blocks, unsigned grid_y, unsigned grid_z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                   void* stream, void** parameters, void** extra) {
  static std::mutex device;
  const std::lock_guard lock(device);
  const bool is_flat = grid_y * grid_z * block_y * block_z == 1;
  if (!is_flat || !blocks || threads > 1024 || shared_bytes || stream != &the_stream || extra)
    return kInvalidValue;
  if (launch_error) return launch_error;
  reinterpret_cast<Emulated*>(kernel)(blocks, threads, parameters[0]), ++launches;
  return kSuccess;
}

// The real launcher, with the stream that XLA has none of on a CPU.
XLA_FFI_Error* launcher_with_a_stream(XLA_FFI_CallFrame* frame) {
  XLA_FFI_CallFrame own = *frame;
  XLA_FFI_Api api{};
  api.XLA_FFI_Error_Create = frame->api ? frame->api->XLA_FFI_Error_Create : nullptr;
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* ask) -> XLA_FFI_Error* {
    ask->stream = &the_stream;
    return nullptr;
  };
  own.api = &api;
  return real_launcher(&own);
}
}
