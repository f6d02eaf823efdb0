// The table of kernels that Python loads. This file is compiled once for each instruction set.
#include "breeding.h"
#include "counts.h"
#include "credit.h"
#include "differential.h"
#include "launcher.h"
#include "noise.h"
#include "screening.h"
#include "stop.h"
#include "survival.h"
#include "variation.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#if defined(_WIN32)
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

namespace moga {

struct Entry {
  const char* name;
  XLA_FFI_Handler* handler;
};

#define IN_BOTH_PRECISIONS(kernel) {#kernel, handler<kernel<float>, kernel<double>>}

constexpr Entry kEntries[] = {
    {"fold_in", handler<fold_in>},
    {"generate_bits", handler<generate_bits>},
    IN_BOTH_PRECISIONS(shuffled_tournament),
    IN_BOTH_PRECISIONS(sbx),
    IN_BOTH_PRECISIONS(polynomial_mutation),
    IN_BOTH_PRECISIONS(adapt_mutation_range),
    IN_BOTH_PRECISIONS(zoom_mutation_range),
    IN_BOTH_PRECISIONS(breed),
    IN_BOTH_PRECISIONS(take_differential_steps),
    IN_BOTH_PRECISIONS(vary),
    IN_BOTH_PRECISIONS(assign_step_kinds),
    IN_BOTH_PRECISIONS(update_credit),
    IN_BOTH_PRECISIONS(screen_candidates),
    IN_BOTH_PRECISIONS(select_points),
    IN_BOTH_PRECISIONS(find_first_equal),
    IN_BOTH_PRECISIONS(rank),
    IN_BOTH_PRECISIONS(compute_crowding),
    IN_BOTH_PRECISIONS(compute_robust_ranges),
    IN_BOTH_PRECISIONS(survive),
    IN_BOTH_PRECISIONS(measure_advance),
    IN_BOTH_PRECISIONS(check_convergence),
    IN_BOTH_PRECISIONS(average_copies),
    IN_BOTH_PRECISIONS(add_samples),
    IN_BOTH_PRECISIONS(rank_resampled),
    IN_BOTH_PRECISIONS(count_evaluations),
    IN_BOTH_PRECISIONS(record_history),
    {nullptr, nullptr},
};

}  // namespace moga

EXPORTED const moga::Entry* moga_kernels() { return moga::kEntries; }

EXPORTED XLA_FFI_Error* moga_launcher(XLA_FFI_CallFrame* frame) { return moga::launcher(frame); }

EXPORTED void moga_add_cuda_kernel(moga::Size number, moga::Launch* launch, void* kernel) {
  const std::lock_guard<std::mutex> lock(moga::loading);
  moga::loaded[number] = {launch, kernel};
}

// Returns 0 for the baseline alone, 1 for AVX2 too, and 2 for AVX-512 too. The operating system
// must also save the registers in question.
EXPORTED int moga_widest_instructions() {
#if defined(__x86_64__)
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE)) return 0;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
  const unsigned avx2 = bit_AVX2 | bit_BMI | bit_BMI2;
  const unsigned avx512 = avx2 | bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
  if ((b & avx512) == avx512 && (saved & 0xE6) == 0xE6) return 2;
  return (b & avx2) == avx2 && (saved & 6) == 6;
#else
  return 0;
#endif
}
