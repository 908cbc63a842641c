// The polynomials on a panel of time, and Gauss's rules laid out for all of its nodes at once.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <span>

#include "ode/rule.hpp"
#include "simd/math.hpp"

namespace thiele::THIELE_TARGET {

// A panel has its start, and then Radau's nodes. Lane l of a pack belongs to node l % 8 + 1, so
// a pack holds several points of a quadrature for each node.
inline constexpr int kPanelNodes = 8, kPanelValues = kPanelNodes + 1;
inline constexpr int kPointsInPack = kLanes / kPanelNodes;
inline constexpr int kMostPoints = 12;

using Values = std::array<double, kPanelValues>;

inline const Rule& panel_rule() { return radau_rule(kPanelNodes); }

inline double largest_of(std::span<const double> values) {
  double most = 0;
  for (double value : values) most = std::max(std::abs(value), most);
  return most;
}

inline Values times(const std::vector<double>& matrix, const Values& x) {
  Values product{};
  for (int i = 0; i < kPanelValues; ++i) {
    for (int k = 0; k < kPanelValues; ++k) product[k] += matrix[k * kPanelValues + i] * x[i];
  }
  return product;
}

inline Values to_legendre(const Values& values) { return times(panel_rule().legendre, values); }
inline Values to_powers(const Values& legendre) { return times(panel_rule().powers, legendre); }

// The likely size of the Legendre coefficients that follow these. If they fall slowly there is a
// kink, whose error they understate.
inline double remainder_of(const Values& c) {
  const double last = std::max(std::abs(c[8]), std::abs(c[7]));
  const double ratio = std::min(last / (std::max(std::abs(c[6]), std::abs(c[5])) + 1e-300), 1.0);
  return std::max(std::abs(c[8]), last * std::sqrt(ratio)) * (1 + 10 * ratio);
}

// Clears the last coefficients that are negligible, and returns the degree, or -1 if none is left.
inline int trim(std::span<double> legendre, double negligible) {
  int degree = int(legendre.size()) - 1;
  for (; degree >= 0 && std::abs(legendre[degree]) <= negligible; --degree) legendre[degree] = 0;
  return degree;
}

template <class Number>
THIELE_INLINE Number horner(const double* powers, int degree, const Number& z) {
  Number value = powers[degree];
  for (int k = degree - 1; k >= 0; --k) {
    if constexpr (std::is_same_v<Number, double>) {
      value = value * z + powers[k];
    } else {
      value = fma(value, z, powers[k]);
    }
  }
  return value;
}

// The next Legendre polynomial at z, from those of degree n and n - 1.
template <class Number>
THIELE_INLINE Number next_legendre(int n, const Number& z, const Number& p, const Number& before) {
  return z * ((2.0 * n + 1) / (n + 1)) * p - before * (n / (n + 1.0));
}

// The sum over the lanes that belong to one node.
THIELE_INLINE double at_node(const Pack& pack, int node) {
  double sum = 0;
  for (int point = 0; point < kPointsInPack; ++point) sum += pack[point * kPanelNodes + node - 1];
  return sum;
}

class PackedGauss {
 public:
  struct Points {
    Pack z, weight;
  };

  PackedGauss() {
    for (int packs = 1; packs <= kMostPacks; ++packs) {
      const Interpolation& rule = gauss_rule(packs * kPointsInPack);
      for (int k = 0; k < packs * kLanes; ++k) {
        Points& points = rules_[packs - 1][k / kLanes];
        points.z[k % kLanes] = rule.nodes[k / kPanelNodes];
        points.weight[k % kLanes] = 2 * rule.legendre[k / kPanelNodes];
      }
    }
  }

  // A rule on [-1, 1] with at least so many points, or else the most.
  std::span<const Points> with(int points) const {
    const int packs = std::min((points + kPointsInPack - 1) / kPointsInPack, kMostPacks);
    return {rules_[packs - 1], std::size_t(packs)};
  }

 private:
  static constexpr int kMostPacks = kMostPoints / kPointsInPack;
  Points rules_[kMostPacks][kMostPacks];
};

}  // namespace thiele::THIELE_TARGET
