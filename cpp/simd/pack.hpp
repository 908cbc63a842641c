// A pack is one number for each lane. It spans several hardware vectors, which hides the latency
// of the arithmetic and spreads the cost of interpreting a formula.
//
// Every operation acts on each lane alone, so a lane's bits never depend on its neighbours.
// As in the hardware, min and max give their second argument when either is NaN.
#pragma once

#include <cstddef>
#include <memory>

#include "simd/native.hpp"

#define THIELE_EACH _Pragma("GCC unroll 4") for (int u = 0; u < kUnroll; ++u)

namespace thiele::THIELE_TARGET {

inline constexpr int kUnroll = 4;
inline constexpr int kLanes = kUnroll * kWidth;

struct Pack {
  Native v[kUnroll];

  Pack() = default;
  THIELE_INLINE Pack(double x) { THIELE_EACH v[u] = splat(x); }
  THIELE_INLINE Pack(const Pack& other) { THIELE_EACH v[u] = other.v[u]; }
  THIELE_INLINE Pack& operator=(const Pack& other) {
    THIELE_EACH v[u] = other.v[u];
    return *this;
  }
  double* data() { return reinterpret_cast<double*>(v); }
  const double* data() const { return reinterpret_cast<const double*>(v); }
  double& operator[](int lane) { return data()[lane]; }
  double operator[](int lane) const { return data()[lane]; }
};

struct Mask {
  NativeMask m[kUnroll] = {};
};

#define THIELE_BINARY(name, expression)                   \
  THIELE_INLINE Pack name(const Pack& a, const Pack& b) { \
    Pack r;                                               \
    THIELE_EACH r.v[u] = expression;                      \
    return r;                                             \
  }
THIELE_BINARY(operator+, a.v[u] + b.v[u])
THIELE_BINARY(operator-, a.v[u] - b.v[u])
THIELE_BINARY(operator*, a.v[u] * b.v[u])
THIELE_BINARY(operator/, a.v[u] / b.v[u])
THIELE_BINARY(min, min(a.v[u], b.v[u]))
THIELE_BINARY(max, max(a.v[u], b.v[u]))
#undef THIELE_BINARY

#define THIELE_MASK(name, Argument, expression)                   \
  THIELE_INLINE Mask name(const Argument& a, const Argument& b) { \
    Mask r;                                                       \
    THIELE_EACH r.m[u] = NativeMask(expression);                  \
    return r;                                                     \
  }
THIELE_MASK(operator<, Pack, less(a.v[u], b.v[u]))
THIELE_MASK(operator<=, Pack, at_most(a.v[u], b.v[u]))
THIELE_MASK(operator>, Pack, less(b.v[u], a.v[u]))
THIELE_MASK(operator>=, Pack, at_most(b.v[u], a.v[u]))
THIELE_MASK(equal, Pack, equal(a.v[u], b.v[u]))
THIELE_MASK(operator&, Mask, a.m[u] & b.m[u])
THIELE_MASK(operator|, Mask, a.m[u] | b.m[u])
THIELE_MASK(operator-, Mask, a.m[u] & ~b.m[u])
#undef THIELE_MASK

#define THIELE_UNARY(name, expression)     \
  THIELE_INLINE Pack name(const Pack& a) { \
    Pack r;                                \
    THIELE_EACH r.v[u] = expression;       \
    return r;                              \
  }
THIELE_UNARY(operator-, -a.v[u])
THIELE_UNARY(abs, abs(a.v[u]))
THIELE_UNARY(in_register, in_register(a.v[u]))
THIELE_UNARY(rough_inverse, rough_inverse(a.v[u]))
THIELE_UNARY(floor, floor(a.v[u]))
THIELE_UNARY(ceil, ceil(a.v[u]))
#undef THIELE_UNARY

THIELE_INLINE Pack fma(const Pack& a, const Pack& b, const Pack& c) {
  Pack r;
  THIELE_EACH r.v[u] = fma(a.v[u], b.v[u], c.v[u]);
  return r;
}

THIELE_INLINE Pack select(const Mask& m, const Pack& a, const Pack& b) {
  Pack r;
  THIELE_EACH r.v[u] = select(m.m[u], a.v[u], b.v[u]);
  return r;
}

// `a` in the lanes of the mask, and 0 in the others.
THIELE_INLINE Pack only(const Mask& m, const Pack& a) {
  Pack r;
  THIELE_EACH r.v[u] = only(m.m[u], a.v[u]);
  return r;
}

// values[index] where the index is inside the array, and NaN elsewhere.
THIELE_INLINE Pack gather(const double* values, std::size_t size, const Pack& index) {
  const Mask valid = (index >= 0.0) & (index < double(size));
  Pack r;
  THIELE_EACH r.v[u] = gather(values, index.v[u], valid.m[u]);
  return r;
}

THIELE_INLINE std::uint32_t bits(const Mask& m) {
  std::uint32_t r = 0;
  THIELE_EACH r |= bits(m.m[u]) << (u * kWidth);
  return r;
}

THIELE_INLINE bool any(const Mask& m) {
  NativeMask r = m.m[0];
  THIELE_EACH r |= m.m[u];
  return bits(r) != 0;
}

THIELE_INLINE bool all(const Mask& m) {
  NativeMask r = m.m[0];
  THIELE_EACH r &= m.m[u];
  return bits(r) == (1u << kWidth) - 1;
}

THIELE_INLINE Mask finite(const Pack& a) { return abs(a) < kInfinity; }
THIELE_INLINE Mask every_lane() { return Pack(0.0) < 1.0; }

THIELE_INLINE double sum_of_lanes(const Pack& a) {
  Native sums = a.v[0];
  THIELE_EACH if (u) sums += a.v[u];
  double sum = sums[0];
  for (int lane = 1; lane < kWidth; ++lane) sum += sums[lane];
  return sum;
}

THIELE_INLINE double largest_lane(const Pack& a) {
  Native most = a.v[0];
  THIELE_EACH if (u) most = max(a.v[u], most);
  double found = most[0];
  for (int lane = 1; lane < kWidth; ++lane) found = most[lane] > found ? most[lane] : found;
  return found;
}

THIELE_INLINE Pack lane_numbers() {
  Pack r = 0.0;
  for (int lane = 0; lane < kLanes; ++lane) r[lane] = lane;
  return r;
}

template <class Action>
THIELE_INLINE void for_lanes(const Mask& m, Action action) {
  for (std::uint32_t left = bits(m); left; left &= left - 1) action(std::countr_zero(left));
}

// Working memory, allocated once and not cleared.
class Packs {
 public:
  explicit Packs(int count = 0) : data_(count ? new Pack[std::size_t(count)] : nullptr) {}
  Pack& operator[](int k) const { return data_[std::size_t(k)]; }
  Pack* operator+(int k) const { return data_.get() + k; }

 private:
  std::unique_ptr<Pack[]> data_;
};

}  // namespace thiele::THIELE_TARGET
