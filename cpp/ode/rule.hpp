// Nodes and matrices of the polynomial rules, computed once in extended precision.
#pragma once

#include <vector>

namespace thiele {

inline constexpr int kMostNodes = 12;

// Radau IIA collocation on [0, 1], of order 2s - 1. Node 0 is the start of the step, which only
// the error estimate and the dense output use. Matrices are stored by rows.
struct Rule {
  int s;
  std::vector<double> nodes;       // s + 1
  std::vector<double> integral;    // s by s: the integral up to node i + 1, from nodes 1 to s
  std::vector<double> derivative;  // its inverse
  std::vector<double> start;       // s: the row sums of `derivative`
  std::vector<double> legendre;    // s + 1 by s + 1: coefficient k on [-1, 1], from nodes 0 to s
  std::vector<double> powers;      // s + 1 by s + 1: power k, from the Legendre coefficients

  const double* weights() const { return &integral[(s - 1) * s]; }
  // The weights of the nodes in the Legendre coefficient of degree k.
  const double* coefficient(int k) const { return &legendre[k * (s + 1)]; }
};

// With 3, 6, 8, 9 or 12 nodes.
const Rule& radau_rule(int s);

// Interpolation on [-1, 1].
struct Interpolation {
  std::vector<double> nodes;
  std::vector<double> legendre;  // coefficient k from the values at the nodes
};

// At Gauss's nodes, or at Radau's with the first at -1.
Interpolation interpolation(int count, bool from_left_end);

// The same at up to 12 of Gauss's nodes, computed once. Its first row is half the weights.
const Interpolation& gauss_rule(int count);

}  // namespace thiele
