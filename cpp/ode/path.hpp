// Watching a sweep, and keeping its dense output.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "ode/collocation.hpp"

namespace thiele::THIELE_TARGET {

class Observer {
 public:
  virtual ~Observer() = default;
  // The lanes have reached their points of observation numbered `point`, or `ended` before them.
  virtual void observe(const Mask&, const Pack& /*point*/, bool /*ended*/) {}
  // The lanes are at the start of a piece, or at their end.
  virtual void begin_piece(const Mask&) {}
  // The lanes are about to take a collocation step, towards the points numbered `point`.
  virtual void step(const Mask&, const Collocation&, const Pack& /*point*/) {}
};

// The polynomials of a sweep's recorded variables. Each step of the pack makes one record.
class Path final : public Observer, public Recording {
 public:
  // One lane's share of a record.
  class Segment {
   public:
    Segment(const Path& path, const Pack* record, int lane)
        : first_(record->data() + lane), width_(path.degree_ + 2) {}
    double at(int k) const { return first_[k * kLanes]; }
    double start() const { return at(0); }
    double length() const { return at(1); }
    double initial(int slot) const { return at(2 + slot * width_); }
    double power(int slot, int k) const { return at(3 + slot * width_ + k); }

   private:
    const double* first_;
    int width_;
  };

  explicit Path(const Lanes& lanes)
      : lanes_(lanes),
        degree_(lanes.system.nodes),
        width_(2 + int(lanes.system.recorded.size()) * (degree_ + 2)) {}

  int degree() const { return degree_; }
  int width() const { return width_; }
  int segments(int lane) const { return int(steps_[lane].size()); }
  Segment segment(int lane, int k) const { return {*this, &records_[steps_[lane][k]], lane}; }

  // Record 0 is all zeros, and stands for everything outside the path.
  void clear() {
    records_.assign(width_, Pack(0.0));
    for (auto& steps : steps_) steps.clear();
  }

  void step(const Mask& moved, const Collocation& stepper, const Pack&) override {
    const std::size_t first = records_.size();
    require(first * kLanes < (1u << 30), "the path is too long to keep");
    records_.resize(first + width_);
    Pack* out = &records_[first];
    *out++ = lanes_.now();
    *out++ = stepper.step();
    for (int variable : lanes_.system.recorded) {
      *out++ = lanes_.y[variable];
      stepper.stages().to_powers(stepper.at_nodes(variable), out);
      out += degree_ + 1;
    }
    for_lanes(moved, [&](int lane) { steps_[lane].push_back(first); });
  }

  void rewind() {
    for (int lane = 0; lane < kLanes; ++lane) cursor_[lane] = segments(lane) - 1;
    place_ = numbers_;
    together_ = 0;
    origin_ = scale_ = 0.0;
    length_ = until_ = kInfinity;
  }

  // The reader runs against the path.
  const Pack& seek(const Mask& which, const Pack& now) override {
    for_lanes(which, [&](int lane) {
      int& k = cursor_[lane];
      while (k >= 0 && -segment(lane, k).start() <= now[lane] + kSamePoint) --k;
      place_[lane] = double(k < 0 ? 0 : steps_[lane][k] * kLanes) + lane;
      origin_[lane] = k < 0 ? 0.0 : -segment(lane, k).start();
      length_[lane] = k < 0 ? kInfinity : segment(lane, k).length();
    });
    scale_ = 2.0 / length_;
    until_ = select(finite(length_), origin_, kInfinity);
    together_.reset();
    if (!any(every_lane() - equal(place_ - numbers_, place_[0]))) {
      together_ = std::size_t(place_[0]) / kLanes;
    }
    return until_;
  }

  void read(int slot, Series clock, Series out, int nodes) const override {
    const std::size_t skip = 3 + slot * (degree_ + 2);
    Pack gathered[kMostNodes + 1];
    for (int k = 0; k <= degree_ && !together_; ++k) {
      const std::size_t from = skip + k;
      gathered[k] = gather(records_[from].data(), (records_.size() - from) * kLanes, place_);
    }
    const Pack* const powers = together_ ? &records_[*together_ + skip] : gathered;
    const auto z = [&](int i) THIELE_INLINED {
      return min(max((origin_ - clock[std::min(i, nodes - 1)]) * scale_, 0.0), 2.0) - 1.0;
    };
    // Two nodes at a time keep the arithmetic busy.
    for (int i = 0; i < nodes; i += 2) {
      const Pack z0 = z(i), z1 = z(i + 1);
      Pack a = powers[degree_], b = a;
      for (int k = degree_ - 1; k >= 0; --k) {
        const Pack power = in_register(powers[k]);
        a = fma(a, z0, power), b = fma(b, z1, power);
      }
      out[i] = a;
      if (i + 1 < nodes) out[i + 1] = b;
    }
  }

 private:
  const Lanes& lanes_;
  int degree_, width_;
  std::vector<Pack> records_;
  std::vector<std::size_t> steps_[kLanes];
  int cursor_[kLanes] = {};
  Pack place_, origin_, length_, scale_, until_, numbers_ = lane_numbers();
  std::optional<std::size_t> together_;  // the record that is being read, if all lanes share one
};

}  // namespace thiele::THIELE_TARGET
