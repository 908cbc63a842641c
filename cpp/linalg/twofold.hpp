// A number as the sum of two doubles, for where `long double` is no wider than one: with clang-cl,
// and on Apple's processors.
#pragma once

#include <cmath>
#include <concepts>

namespace thiele {

struct Twofold {
  double high, low;  // `high` is the sum, rounded

  Twofold(double first = 0, double second = 0) : high(first), low(second) {}
  // Comparisons need no more than this.
  operator double() const { return high; }

  Twofold& operator+=(Twofold b) {
    const Twofold sum = exact_sum(high, b.high);
    return *this = exact_sum(sum.high, sum.low + (low + b.low));
  }

  Twofold& operator-=(Twofold b) { return *this += {-b.high, -b.low}; }

  Twofold& operator*=(Twofold b) {
    const double product = high * b.high, lost = std::fma(high, b.high, -product);
    return *this = exact_sum(product, lost + (high * b.low + low * b.high));
  }

  Twofold& operator/=(Twofold b) {
    const double quotient = high / b.high;
    *this -= (Twofold(quotient) *= b);
    return *this = exact_sum(quotient, high / b.high);
  }

 private:
  static Twofold exact_sum(double a, double b) {
    const double sum = a + b, from_b = sum - a;
    return {sum, (a - (sum - from_b)) + (b - from_b)};
  }
};

// These are templates so that a mixed operation prefers them to the conversion to double.
#define THIELE_TWOFOLD(sign, assignment)                          \
  template <class A, class B>                                     \
    requires std::same_as<A, Twofold> || std::same_as<B, Twofold> \
  Twofold operator sign(A a, B b) {                               \
    return Twofold(a) assignment Twofold(b);                      \
  }
THIELE_TWOFOLD(+, +=)
THIELE_TWOFOLD(-, -=)
THIELE_TWOFOLD(*, *=)
THIELE_TWOFOLD(/, /=)
#undef THIELE_TWOFOLD

}  // namespace thiele
