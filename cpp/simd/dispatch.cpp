#include "jobs.hpp"

namespace thiele {

namespace baseline {
extern const Kernels kernels;
}
#if defined(THIELE_X86)
namespace avx2 {
extern const Kernels kernels;
}
namespace avx512 {
extern const Kernels kernels;
}

namespace {

// The processor is asked directly, since `__builtin_cpu_supports` needs a library that clang-cl
// does not link.
struct Leaf {
  std::uint32_t a, b, c, d;
};

Leaf cpuid(std::uint32_t number) {
  Leaf leaf;
  asm("cpuid" : "=a"(leaf.a), "=b"(leaf.b), "=c"(leaf.c), "=d"(leaf.d) : "a"(number), "c"(0));
  return leaf;
}

bool has(std::uint32_t bits, std::uint32_t wanted) { return (bits & wanted) == wanted; }

// The doubles in the widest vector that the kernels can use, and the operating system saves.
int widest_vector() {
  constexpr std::uint32_t kFma = 1u << 12, kOsxsave = 1u << 27, kAvx = 1u << 28, kAvx2 = 1u << 5;
  constexpr std::uint32_t kF = 1u << 16, kDq = 1u << 17, kBw = 1u << 30, kVl = 1u << 31;
  constexpr std::uint32_t kSavesYmm = 0x06, kSavesZmm = 0xe6;
  if (cpuid(0).a < 7 || !has(cpuid(1).c, kFma | kOsxsave | kAvx)) return 2;
  std::uint32_t saved;
  // Volatile, so that it stays after the test that allows it.
  asm volatile("xgetbv" : "=a"(saved) : "c"(0) : "edx");
  const std::uint32_t extended = cpuid(7).b;
  if (!has(saved, kSavesYmm) || !has(extended, kAvx2)) return 2;
  return has(saved, kSavesZmm) && has(extended, kF | kDq | kBw | kVl) ? 8 : 4;
}

}  // namespace
#endif

std::vector<const Kernels*> available_kernels() {
  std::vector<const Kernels*> found;
#if defined(THIELE_X86)
  static const int widest = widest_vector();
  if (widest >= 8) found.push_back(&avx512::kernels);
  if (widest >= 4) found.push_back(&avx2::kernels);
#endif
  found.push_back(&baseline::kernels);
  return found;
}

}  // namespace thiele
