// Random numbers keyed by what they are for, so that they do not depend on who draws them when.
#pragma once

#include <cmath>
#include <cstdint>

namespace thiele {

// The SplitMix64 generator of Steele, Lea and Flood.
class Random {
 public:
  explicit Random(std::uint64_t seed) : state_(seed) {}

  // An independent stream for the given key.
  Random split(std::uint64_t key) const { return Random(mix(mix(state_ + kGamma) + mix(~key))); }

  // Strictly between 0 and 1.
  double uniform() { return (double(std::int64_t(mix(state_ += kGamma) >> 12)) + 0.5) * 0x1p-52; }
  double exponential() { return -std::log(uniform()); }

 private:
  static constexpr std::uint64_t kGamma = 0x9e3779b97f4a7c15u;

  static std::uint64_t mix(std::uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return z ^ (z >> 31);
  }

  std::uint64_t state_;
};

}  // namespace thiele
