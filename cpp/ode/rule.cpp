#include "ode/rule.hpp"

#include <algorithm>
#include <cfloat>
#include <type_traits>
#include <utility>

#include "linalg/dense.hpp"
#include "linalg/twofold.hpp"

namespace thiele {
namespace {

// Stiff steps magnify any error in a rule, so it is worked out to more digits than it keeps.
using Long = std::conditional_t<(LDBL_MANT_DIG > DBL_MANT_DIG), long double, Twofold>;
using Longs = std::vector<Long>;

Long legendre(int n, Long z) {
  Long before = 0, p = 1;
  for (int k = 0; k < n; ++k) {
    before = std::exchange(p, ((2 * k + 1) * z * p - k * before) / (k + 1));
  }
  return p;
}

// The roots of P(n) + weight * P(n - 1) inside (-1, 1), by scanning and bisection.
Longs inner_roots(int n, Long weight) {
  const auto positive = [&](Long z) { return legendre(n, z) + weight * legendre(n - 1, z) > 0; };
  constexpr int kCells = 997;
  Longs roots;
  for (int k = 1; k + 1 < kCells; ++k) {
    Long low = -1 + Long(2 * k) / kCells, high = -1 + Long(2 * k + 2) / kCells;
    const bool sign = positive(low);
    if (sign == positive(high)) continue;
    for (int pass = 0; pass < 64; ++pass) {
      const Long middle = (low + high) / 2;
      (positive(middle) == sign ? low : high) = middle;
    }
    roots.push_back(low);
  }
  return roots;
}

Longs inverse(Longs a, std::size_t n) {
  Longs b(n * n, 0);
  for (std::size_t k = 0; k < n; ++k) b[k * n + k] = 1;
  solve_dense(a, b, n, n);
  return b;
}

Longs to_legendre(const Longs& nodes) {
  Longs values;
  for (Long z : nodes) {
    for (int k = 0; k < int(nodes.size()); ++k) values.push_back(legendre(k, z));
  }
  return inverse(values, nodes.size());
}

std::vector<double> rounded(const Longs& values) { return {values.begin(), values.end()}; }

Rule make_rule(int s) {
  Longs z = inner_roots(s, -1);
  z.push_back(1);
  const Longs coefficients = to_legendre(z);
  Longs integral(s * s, 0), start(s, 0), nodes{0};
  for (int i = 0; i < s; ++i) {
    nodes.push_back((z[i] + 1) / 2);
    for (int k = 0; k < s; ++k) {
      const Long area =
          k ? (legendre(k + 1, z[i]) - legendre(k - 1, z[i])) / (2 * k + 1) : z[i] + 1;
      for (int j = 0; j < s; ++j) integral[i * s + j] += area / 2 * coefficients[k * s + j];
    }
  }
  const Longs derivative = inverse(integral, s);
  for (int k = 0; k < s * s; ++k) start[k / s] += derivative[k];
  const int n = s + 1;
  Longs powers(n * n, 0);
  powers[0] = powers[n + 1] = 1;
  for (int k = 1; k < s; ++k) {
    for (int p = 0; p <= k + 1; ++p) {
      const Long raised = p ? powers[(p - 1) * n + k] : Long(0);
      powers[p * n + k + 1] = ((2 * k + 1) * raised - k * powers[p * n + k - 1]) / (k + 1);
    }
  }
  z.insert(z.begin(), -1);
  return {s,
          rounded(nodes),
          rounded(integral),
          rounded(derivative),
          rounded(start),
          rounded(to_legendre(z)),
          rounded(powers)};
}

}  // namespace

const Rule& radau_rule(int s) {
  static const Rule rules[] = {make_rule(3), make_rule(6), make_rule(9), make_rule(12)};
  if (s % 3 == 0) return rules[s / 3 - 1];
  static const Rule eight = make_rule(8);
  return eight;
}

Interpolation interpolation(int count, bool from_left_end) {
  Longs z = inner_roots(count, from_left_end ? 1 : 0);
  if (from_left_end) z.insert(z.begin(), -1);
  return {rounded(z), rounded(to_legendre(z))};
}

const Interpolation& gauss_rule(int count) {
  static const std::vector<Interpolation> rules = [] {
    std::vector<Interpolation> all;
    for (int k = 1; k <= kMostNodes; ++k) all.push_back(interpolation(k, false));
    return all;
  }();
  return rules[count - 1];
}

}  // namespace thiele
