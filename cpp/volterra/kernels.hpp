// The kernels of one stay for one row, as polynomials on cells of entry time and duration.
//
// A strip is a range of entry times between their breaks. It is cut into cells at each break in
// duration, and wherever else the kernels need it to meet the tolerance.
#pragma once

#include <vector>

#include "formula/machine.hpp"
#include "parallel/control.hpp"
#include "volterra/equations.hpp"
#include "volterra/panel.hpp"

namespace thiele::THIELE_TARGET {

class KernelTable {
 public:
  struct Cell {
    double from, to;  // durations
    double jump;      // at its start, relative to the kernels, or 0 where there is no break
    double smooth;    // the width on which they are polynomials from here on, or 0
    int first;        // of its shapes, of which there is one for each kernel
    int degree;       // the highest, or -1 if all kernels vanish
  };
  struct Strip {
    double from, to;  // times of entry
    std::vector<Cell> cells;
  };

  KernelTable(const Volterra& volterra, const Stay& stay, double rtol, Control& control)
      : volterra_(volterra),
        stay_(stay),
        system_(*stay.kernels),
        control_(control),
        machine_(system_.tape, kValues),
        tolerance_(std::max(0.05 * rtol, 1e-14)),
        count_(stay.count()),
        values_((count_ + 1) * kValues),
        legendre_((count_ + 1) * kValues),
        scales_(4 * (count_ + 1)) {}

  Pack& column(int k) const { return machine_.column(k); }
  const std::vector<Strip>& strips() const { return strips_; }

  // For entries between the `onsets` and times up to `end`. Strips are halved if `by_entry` and
  // they need it. Returns false if a kernel is undefined or cannot be resolved.
  bool build(std::span<const double> onsets, double regime, double end) {
    column(volterra_.regime_column) = regime;
    strips_.resize(onsets.size() - 1);
    for (std::size_t k = 0; k < strips_.size(); ++k) {
      strips_[k].from = onsets[k], strips_[k].to = onsets[k + 1];
    }
    shapes_.clear(), powers_.clear();
    for (std::size_t k = 0; k < strips_.size();) {
      const std::size_t together =
          stay_.by_entry ? 1 : std::min<std::size_t>(kLanes, strips_.size() - k);
      const std::size_t shapes = shapes_.size(), powers = powers_.size();
      if (fill(std::span(strips_).subspan(k, together), end)) {
        k += together;
        continue;
      }
      const double from = strips_[k].from, to = strips_[k].to;
      if (!stay_.by_entry || to - from < 0.01) return false;
      shapes_.resize(shapes), powers_.resize(powers);
      strips_[k].from = (from + to) / 2;
      strips_.insert(strips_.begin() + std::ptrdiff_t(k), {from, (from + to) / 2, {}});
    }
    return true;
  }

  bool vanishes(const Cell& cell, int kernel) const {
    return shapes_[cell.first + kernel].degree < 0;
  }

  // At z in [-1, 1] across the cell, and x across its strip. The kernel must not vanish.
  template <class Number>
  THIELE_INLINE Number at(const Cell& cell, int kernel, const Number& z, const Number& x) const {
    const Shape& shape = shapes_[cell.first + kernel];
    const double* const powers = &powers_[shape.first];
    Number value = horner(powers + shape.rows * kValues, shape.degree, z);
    for (int row = shape.rows - 1; row >= 0; --row) {
      value = value * x + horner(powers + row * kValues, shape.degree, z);
    }
    return value;
  }

  static const Cell* cell_at(const Strip& strip, double duration) {
    const auto later = std::ranges::upper_bound(strip.cells, duration, {}, &Cell::to);
    return strip.cells.data() + (later - strip.cells.begin());
  }

  // One kernel at one point.
  double value(const Strip& strip, int kernel, double entry, double duration) const {
    const Cell& cell = *std::min(cell_at(strip, duration), &strip.cells.back());
    if (vanishes(cell, kernel)) return 0;
    return at(cell, kernel, 2 * (duration - cell.from) / (cell.to - cell.from) - 1,
              2 * (entry - strip.from) / (strip.to - strip.from) - 1);
  }

 private:
  static constexpr int kNodes = 9, kValues = kNodes + 1;

  // Powers of z, for each power of x up to `rows`.
  struct Shape {
    int first, degree, rows;
  };

  // Kernel `count_` is the survival.
  Pack* values(int kernel) const { return values_ + kernel * kValues; }
  Pack* legendre(int kernel) const { return legendre_ + kernel * kValues; }
  Pack& allowed(int kernel) const { return scales_[4 * kernel]; }
  Pack& area(int kernel) const { return scales_[4 * kernel + 1]; }
  Pack& first_coefficient(int kernel) const { return scales_[4 * kernel + 2]; }
  Pack& last_value(int kernel) const { return scales_[4 * kernel + 3]; }

  // Each strip has a lane, or one strip has a lane for each of its nodes.
  bool fill(std::span<Strip> strips, double end) {
    Pack entry, longest;
    for (int lane = 0; lane < kLanes; ++lane) {
      const Strip& strip = strips[std::min(std::size_t(lane), strips.size() - 1)];
      const double z = stay_.by_entry ? gauss_rule(kPanelNodes).nodes[lane % kPanelNodes] : 0;
      entry[lane] = strip.from + (strip.to - strip.from) * (z + 1) / 2;
      longest[lane] = end - strip.from;
    }
    column(volterra_.entry_column) = entry;
    machine_.run_row();
    for (Strip& strip : strips) strip.cells.clear();
    for (int k = 0; k < 4 * (count_ + 1); ++k) scales_[k] = 0.0;
    survival_ = 1.0;
    double now = 0, stop = 0, proposal = 0.5;
    for (int attempts = 0; now < longest[0]; ++attempts) {
      if (attempts > 100000) return false;
      if (attempts % 256 == 255) control_.check();
      const Mask needed = longest > now;
      if (now == stop) stop = begin_piece(needed, now, longest[0]);
      if (system_.longest_step > 0) proposal = std::min(proposal, system_.longest_step);
      const double parts = std::ceil((stop - now) / proposal - 0.05);
      double h = parts <= 1 ? stop - now : (stop - now) / parts;
      double error = attempt(needed, now, h);
      if (const Mask certain = needed & (loss()[0] > kCertain) & (survival_ > 0.0); any(certain)) {
        h = std::min(kInstant, stop - now);
        error = attempt(needed - certain, now, h);
        spread_over_instant(certain, h);
      }
      if (!(error < kInfinity)) return false;
      const double ideal = 0.85 * std::pow(std::max(error, 1e-12), -1.0 / kNodes);
      if (error > 1 && h > 1e-11) {
        proposal = h * std::clamp(ideal, 0.05, 0.7);
        continue;
      }
      proposal = std::max(h * std::min(ideal, 4.0), ideal > 1 ? proposal : 0);
      const double next = h == stop - now ? stop : now + h;
      if (!keep(strips, needed,
                {now, next, double(now == machine_.piece_start()[0]), h * std::min(ideal, 4.0), 0,
                 0}))
        return false;
      now = next;
    }
    for (Strip& strip : strips) {
      for (std::size_t k = strip.cells.size(); k-- > 1;) {
        const Cell& later = strip.cells[k];
        strip.cells[k - 1].smooth =
            later.jump > 0 ? 0 : std::min(strip.cells[k - 1].smooth, later.smooth);
      }
    }
    return true;
  }

  // Returns where the piece ends.
  double begin_piece(const Mask& needed, double now, double longest) {
    machine_.piece_start() = now;
    const Pack next = min(machine_.run_piece(), machine_.next_tick());
    const double stop = -largest_lane(select(needed, -next, -longest));
    return stop < longest - kSamePoint ? std::max(stop, now + 0.5 * kSamePoint) : longest;
  }

  Series loss() const {
    return system_.decay[0] == kNone ? Series{&nothing_, 0} : machine_.series(system_.decay[0]);
  }
  Series coefficient(int kernel) const {
    if (kernel == count_) return {&one_, 0};
    const std::vector<Term>& terms = system_.inflows[kernel + 1];
    return terms.empty() ? Series{&nothing_, 0} : machine_.series(terms[0].coefficient);
  }

  // Finds the kernels on a cell, and returns their error as a share of what is allowed.
  double attempt(const Mask& needed, double now, double h) {
    const Rule& rule = radau_rule(kNodes);
    for (int i = 0; i < kValues; ++i) machine_.clock()[i] = now + h * rule.nodes[i];
    machine_.run_step(kValues);
    Pack* const kept = values(count_);
    const Series rate = loss();
    kept[0] = survival_;
    for (int i = 0; i < kNodes; ++i) {
      Pack sum = rate.stride ? 0.0 : rate[0] * rule.nodes[i + 1];
      for (int j = 0; j < kNodes * rate.stride; ++j) {
        sum = fma(rate[j + 1], rule.integral[i * kNodes + j], sum);
      }
      kept[i + 1] = survival_ * exp(sum * -h);
    }
    Pack error = 0.0, check = 0.0;
    for (int reg : system_.rates) {
      for (int i = 0; i < kValues; ++i) check = select(machine_.series(reg)[i] >= 0.0, check, kNan);
    }
    for (int kernel = 0; kernel <= count_; ++kernel) {
      const Series c = coefficient(kernel);
      Pack size = 0.0, *const k = values(kernel);
      for (int i = 0; i < kValues; ++i) size = max(abs(k[i] = c[i] * kept[i]), size);
      expand(kernel);
      Pack& usual = first_coefficient(kernel);
      usual = select(usual > 0.0, usual, min(abs(c[0]), kCertain));
      // A kernel that has become small beside both its own past and the survival matters less.
      const Pack slight = 0.01 * min(area(kernel) * (1 / h), usual * survival_);
      allowed(kernel) = fma(size + slight, tolerance_, fma(min(usual, 1.0), 1e-17, 1e-300));
      const Pack tail = fma(abs(legendre(kernel)[kNodes - 1]), 0.1, abs(legendre(kernel)[kNodes]));
      error = max(tail / allowed(kernel), error);
      check = check + tail;
    }
    return any(needed - finite(check)) ? kInfinity : largest_lane(only(needed, error));
  }

  void expand(int kernel) const {
    const double* weight = radau_rule(kNodes).legendre.data();
    for (int n = 0; n < kValues; ++n) {
      Pack sum = 0.0;
      for (int i = 0; i < kValues; ++i) sum = fma(values(kernel)[i], *weight++, sum);
      legendre(kernel)[n] = sum;
    }
  }

  // Where the exit is certain, each kernel is given its integral on a cell of length h.
  void spread_over_instant(const Mask& certain, double h) {
    const Pack share = survival_ / (loss()[0] * h);
    for (int kernel = 0; kernel <= count_; ++kernel) {
      for (int n = 0; n < kValues; ++n) {
        Pack& c = legendre(kernel)[n];
        c = select(certain, n ? 0.0 : coefficient(kernel)[0] * share, c);
      }
      allowed(kernel) = select(certain, 0.0, allowed(kernel));
    }
  }

  // Returns false if a kernel is not a polynomial across the strip.
  bool keep(std::span<Strip> strips, const Mask& needed, const Cell& shared) {
    Pack jump = 0.0;
    for (int kernel = 0; kernel < count_; ++kernel) {
      const Pack &first = values(kernel)[0], &before = last_value(kernel);
      jump = max(abs(first - before) / (abs(first) + abs(before) + 1e-300), jump);
      last_value(kernel) = values(kernel)[kNodes];
      area(kernel) = fma(abs(legendre(kernel)[0]), shared.to - shared.from, area(kernel));
    }
    survival_ = values(count_)[kNodes];
    for (int lane = 0; lane < int(strips.size()) && (bits(needed) >> lane & 1); ++lane) {
      Cell cell = shared;
      cell.jump *= 0.01 + jump[lane];
      cell.first = int(shapes_.size()), cell.degree = -1;
      for (int kernel = 0; kernel < count_; ++kernel) {
        if (!add_shape(kernel, lane)) return false;
        cell.degree = std::max(shapes_.back().degree + shapes_.back().rows / 2, cell.degree);
      }
      strips[lane].cells.push_back(cell);
    }
    return true;
  }

  bool add_shape(int kernel, int lane) {
    double c[kPanelNodes][kValues];
    const int rows = stay_.by_entry ? kPanelNodes : 1;
    const double most = allowed(kernel)[stay_.by_entry ? kPanelNodes / 2 : lane];
    Shape shape{int(powers_.size()), -1, 0};
    for (int row = 0; row < rows; ++row) {
      for (int n = 0; n < kValues; ++n) {
        const Pack& found = legendre(kernel)[n];
        c[row][n] = stay_.by_entry ? 0 : found[lane];
        for (int i = 0; stay_.by_entry && i < rows; ++i) {
          c[row][n] += gauss_rule(kPanelNodes).legendre[row * rows + i] * found[i];
        }
      }
      const int degree = trim(c[row], 0.1 * most);
      if (degree >= 0) shape.rows = row, shape.degree = std::max(degree, shape.degree);
    }
    if (stay_.by_entry && largest_of(c[rows - 1]) + 0.1 * largest_of(c[rows - 2]) > 4 * most)
      return false;
    // Power p of the Legendre polynomial of degree n.
    const auto power = [&rule = radau_rule(kNodes)](int p, int n) {
      return rule.powers[p * kValues + n];
    };
    powers_.resize(powers_.size() + std::size_t(shape.rows + 1) * kValues, 0.0);
    for (int row = 0; row <= shape.rows; ++row) {
      for (int p = 0; p <= shape.degree; ++p) {
        double sum = 0;
        for (int n = p; n <= shape.degree; n += 2) sum += power(p, n) * c[row][n];
        for (int q = row; q >= 0; q -= 2)
          powers_[shape.first + q * kValues + p] += power(q, row) * sum;
      }
    }
    shapes_.push_back(shape);
    return true;
  }

  const Volterra& volterra_;
  const Stay& stay_;
  const System& system_;
  Control& control_;
  Machine machine_;
  double tolerance_;
  int count_;
  Packs values_, legendre_, scales_;
  Pack survival_ = 1.0;
  mutable Pack nothing_ = 0.0, one_ = 1.0;
  std::vector<Strip> strips_;
  std::vector<Shape> shapes_;
  std::vector<double> powers_;
};

}  // namespace thiele::THIELE_TARGET
