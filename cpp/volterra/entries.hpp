// The past rates of entry to one stay, and their integrals against its kernels.
//
// They are polynomials on pieces of time, already reduced by the loss that does not depend on
// duration. Neighbouring pieces are merged once the kernels can no longer tell the difference, so
// the cost of an integral does not grow with the number of panels.
#pragma once

#include <optional>
#include <vector>

#include "volterra/kernels.hpp"

namespace thiele::THIELE_TARGET {

class Entries {
 public:
  Entries(const Stay& stay, const PackedGauss& gauss, double rtol)
      : stay_(stay),
        gauss_(gauss),
        tolerance_(rtol),
        count_(int(stay.entries.size())),
        work_(count_ + stay.count()),
        sums_(std::max(int(stay.memories.size()), stay.count() * kPanelValues)) {}

  void clear() {
    pieces_.clear(), powers_.clear(), marks_.clear();
    crowded_ = 8;
  }

  // Adds a piece, given each rate's Legendre coefficients on it.
  void append(double from, double to, std::size_t strip, std::span<Values> legendre) {
    pieces_.push_back({from, to, strip, -1});
    for (Values& c : legendre) {
      const int degree = trim(c, 0.003 * tolerance_ * largest_of(c));
      pieces_.back().degree = std::max(degree, pieces_.back().degree);
      powers_.push_back(to_powers(c));
    }
  }

  void scale(double factor) {
    for (Values& powers : powers_) {
      for (double& power : powers) power *= factor;
    }
  }

  // Notes that the rates or the kernels jump at this time of entry, by about the given share.
  void mark(double time, std::size_t strip, double share) {
    marks_.push_back({time, strip, share});
  }

  // A jump at entry meets a break in duration some time later, and kinks the memories there.
  // Gives the best of those to end a panel at, of which the first `ideal` years may be smooth.
  std::optional<double> kink(const KernelTable& table, double now, double ideal, double h,
                             std::size_t present, bool broken) const {
    std::optional<double> best, earliest;
    double strongest = 0;
    // The start of this very panel may be a jump too, which is not marked yet.
    for (std::size_t k = 0; k < marks_.size() + broken; ++k) {
      const Mark mark =
          k < marks_.size() ? marks_[k] : Mark{now, present, marks_.empty() ? 1 : 0.05};
      const KernelTable::Strip& strip = table.strips()[mark.strip];
      for (auto* cell = table.cell_at(strip, now - mark.time); within(strip, cell); ++cell) {
        const double ahead = mark.time + cell->from - now,
                     strength = mark.share * cell->jump * ahead;
        if (ahead > h - 2 * kSamePoint) break;
        if (ahead < 2 * kSamePoint || strength * 0.01 < tolerance_ * ahead / h) continue;
        earliest = std::min(ahead, earliest.value_or(h));
        if (ahead <= ideal && strength > strongest) strongest = strength, best = ahead;
      }
    }
    return best ? best : earliest;
  }

  // Gives `found(memory, integral)` over the pieces, at the nodes of a panel.
  template <class Found>
  void integrate(const KernelTable& table, const Pack& nodes, Found found) const {
    const int memories = int(stay_.memories.size());
    for (int k = 0; k < memories; ++k) sums_[k] = 0.0;
    for (std::size_t k = 0; k < pieces_.size(); ++k) {
      const Piece& piece = pieces_[k];
      if (piece.degree < 0) continue;
      const Values* const powers = &powers_[k * count_];
      visit(table, piece, nodes, [&](const Cell& cell, const Pack& x) THIELE_INLINED {
        for (int e = 0; e < count_; ++e) work_[e] = horner(powers[e].data(), piece.degree, x);
        for (int m = 0; m < memories; ++m) {
          const Stay::Use& use = stay_.memories[m];
          if (table.vanishes(cell, use.kernel)) continue;
          sums_[m] = fma(work_[use.entry], weighted(use.kernel), sums_[m]);
        }
      });
    }
    for (int k = 0; k < memories; ++k) found(stay_.memories[k], sums_[k]);
  }

  // Finds the integrals over the panel itself, up to each node, of each kernel times each Legendre
  // polynomial. `own` then gives them.
  void integrate_own(const KernelTable& table, double from, double to, std::size_t strip,
                     const Pack& nodes) const {
    for (int k = 0; k < stay_.count() * kPanelValues; ++k) sums_[k] = 0.0;
    visit(table, {from, to, strip, kPanelNodes}, nodes, [&](const Cell& cell, const Pack& x) {
      Pack p[kPanelValues] = {1.0, x};
      for (int n = 1; n < kPanelNodes; ++n) p[n + 1] = next_legendre(n, x, p[n], p[n - 1]);
      for (int kernel = 0; kernel < stay_.count(); ++kernel) {
        if (table.vanishes(cell, kernel)) continue;
        Pack* const sums = sums_ + kernel * kPanelValues;
        for (int n = 0; n < kPanelValues; ++n) sums[n] = fma(p[n], weighted(kernel), sums[n]);
      }
    });
  }
  const Pack* own(int kernel) const { return sums_ + kernel * kPanelValues; }

  // Merges what can be, if the pieces have become many.
  void compress(const KernelTable& table, double now) {
    if (pieces_.size() < crowded_) return;
    const auto [pieces, powers] = take();
    for (std::size_t k = 0; k < pieces.size(); ++k) {
      pieces_.push_back(pieces[k]);
      powers_.insert(powers_.end(), &powers[k * count_], &powers[k * count_] + count_);
      merge_last(table, now);
    }
    crowded_ = pieces_.size() + pieces_.size() / 4 + 4;
  }

  // The kernels change now from those of `before`, so each entry takes the survival that it has had
  // in place of that which `after` would have given it. Returns false if that cannot be done.
  bool carry_over(const KernelTable& before, const KernelTable& after, double now) {
    const auto [pieces, powers] = take();
    std::vector<double> cuts;
    for (std::size_t k = 0; k < pieces.size(); ++k) {
      const Piece& piece = pieces[k];
      cuts = {piece.from, piece.to};
      const auto cut = [&](double time) {
        if (time > piece.from + kSamePoint && time < piece.to - kSamePoint) cuts.push_back(time);
      };
      for (const KernelTable::Strip& strip : after.strips()) cut(strip.from);
      for (const Cell& cell : before.strips()[piece.strip].cells) {
        if (cell.jump > 0) cut(now - cell.from);
      }
      std::ranges::sort(cuts);
      for (std::size_t i = 0; i + 1 < cuts.size(); ++i) {
        if (cuts[i + 1] - cuts[i] <= kSamePoint) continue;
        if (!refit(before, after, now, piece, &powers[k * count_], cuts[i], cuts[i + 1]))
          return false;
      }
    }
    for (Mark& mark : marks_) mark.strip = strip_at(after, mark.time + kSamePoint);
    return true;
  }

  static std::size_t strip_at(const KernelTable& table, double time) {
    const auto& strips = table.strips();
    const auto found = std::ranges::upper_bound(strips, time, {}, &KernelTable::Strip::to);
    return std::min(std::size_t(found - strips.begin()), strips.size() - 1);
  }

 private:
  using Cell = KernelTable::Cell;

  struct Piece {
    double from, to;
    std::size_t strip;
    int degree;

    double across(double time) const { return 2 * (time - from) / (to - from) - 1; }
  };
  struct Mark {
    double time;
    std::size_t strip;
    double share;
  };

  static bool within(const KernelTable::Strip& strip, const Cell* cell) {
    return cell < strip.cells.data() + strip.cells.size();
  }

  Pack& weighted(int kernel) const { return work_[count_ + kernel]; }

  std::pair<std::vector<Piece>, std::vector<Values>> take() {
    return {std::exchange(pieces_, {}), std::exchange(powers_, {})};
  }

  // Gauss's rule on each part of the piece that lies in one cell, as seen from each node. For each
  // pack of points it sets the `weighted` kernels, and calls `add` with the place across the piece.
  template <class Add>
  THIELE_INLINE void visit(const KernelTable& table, const Piece& piece, const Pack& nodes,
                           Add add) const {
    const KernelTable::Strip& strip = table.strips()[piece.strip];
    const Pack least = nodes - piece.to, most = nodes - piece.from;
    const double width = piece.to - piece.from, inverse = 2 / width;
    const double strip_inverse = 2 / (strip.to - strip.from);
    for (const Cell* cell = table.cell_at(strip, least[0]);
         within(strip, cell) && cell->from < most[kPanelNodes - 1]; ++cell) {
      if (cell->degree < 0) continue;
      const double span = cell->to - cell->from, cell_inverse = 2 / span;
      const Pack low = min(max(least, cell->from), cell->to);
      // A panel that ends at a kink must not see past it by rounding.
      const Pack length = min(most, cell->to) - low;
      const Pack half = only(length > 1e-12, 0.5 * length), middle = low + half;
      // On a small part of its range a polynomial is near one of lower degree, and the high powers
      // of a product are far smaller than those of its factors.
      const int a = span < 0.125 * width ? (piece.degree + 1) / 2 : piece.degree;
      const int b = width < 0.125 * span ? (cell->degree + 1) / 2 : cell->degree;
      for (const auto& [z, weight] :
           gauss_.with((std::max(a, b) + (std::min(a, b) + 1) / 2 + 2) / 2)) {
        const Pack duration = fma(half, z, middle), since = most - duration;
        const Pack across = fma(duration - cell->from, cell_inverse, -1.0), share = half * weight;
        const Pack entry =
            stay_.by_entry ? fma(since + (piece.from - strip.from), strip_inverse, -1.0) : 0.0;
        for (int kernel = 0; kernel < stay_.count(); ++kernel) {
          if (table.vanishes(*cell, kernel)) continue;
          weighted(kernel) = share * table.at(*cell, kernel, across, entry);
        }
        add(*cell, fma(since, inverse, -1.0));
      }
    }
  }

  // Replaces the last two pieces by their projection on one, if that keeps the integrals. It does
  // if they are nearly one polynomial, or if the kernels will be from now on.
  void merge_last(const KernelTable& table, double now) {
    if (pieces_.size() < 2) return;
    const Piece older = pieces_.end()[-2], newer = pieces_.back();
    if (older.strip != newer.strip) return;
    const Piece both{older.from, newer.to, older.strip, 0};
    const KernelTable::Strip& strip = table.strips()[both.strip];
    const Cell* const cell = table.cell_at(strip, now - both.to);
    const bool unseen =
        !stay_.regimes && within(strip, cell) && both.to - both.from <= 0.5 * cell->smooth;
    const Interpolation& rule = gauss_rule(kPanelValues);
    std::vector<Values> legendre(count_, Values{});
    const auto for_points = [&](auto action) {
      for (int side = 0; side < 2; ++side) {
        const Piece& piece = side ? newer : older;
        const Values* const powers = &powers_.end()[(side - 2) * count_];
        const double half = (piece.to - piece.from) / 2;
        for (int i = 0; i < kPanelValues; ++i) {
          const double x = both.across(piece.from + half * (rule.nodes[i] + 1));
          Values p{1, x};
          for (int n = 1; n < kPanelNodes; ++n) p[n + 1] = next_legendre(n, x, p[n], p[n - 1]);
          for (int e = 0; e < count_; ++e) {
            action(legendre[e], p, horner(powers[e].data(), kPanelNodes, rule.nodes[i]),
                   2 * half * rule.legendre[i] / (both.to - both.from));
          }
        }
      }
    };
    for_points([](Values& c, const Values& p, double value, double weight) {
      for (int n = 0; n < kPanelValues; ++n) c[n] += (2 * n + 1) * weight * value * p[n];
    });
    bool close = true;
    if (!unseen) {
      for_points([&](Values& c, const Values& p, double value, double) {
        for (int n = 0; n < kPanelValues; ++n) value -= c[n] * p[n];
        close = close && std::abs(value) <= 0.3 * tolerance_ * std::abs(c[0]);
      });
    }
    if (!close) return;
    pieces_.resize(pieces_.size() - 2), powers_.resize(powers_.size() - 2 * std::size_t(count_));
    append(both.from, both.to, both.strip, legendre);
  }

  bool refit(const KernelTable& before, const KernelTable& after, double now, const Piece& piece,
             const Values* powers, double from, double to) {
    const std::size_t strip = strip_at(after, (from + to) / 2);
    const int survival = stay_.count() - 1;
    const Interpolation& rule = gauss_rule(kPanelValues);
    std::vector<Values> legendre(count_);
    double worst = 0, remaining = 0;
    for (int i = 0; i < kPanelValues; ++i) {
      const double entry = from + (to - from) * (rule.nodes[i] + 1) / 2;
      const double had = before.value(before.strips()[piece.strip], survival, entry, now - entry);
      const double given = after.value(after.strips()[strip], survival, entry, now - entry);
      // Survival is tabulated to a relative error only where it is not negligible.
      if (given < 1e-9 && had > 1e3 * given && had > 1e-15) return false;
      remaining = std::max(had, remaining);
      for (int e = 0; e < count_; ++e) {
        const double rate = horner(powers[e].data(), kPanelNodes, piece.across(entry));
        legendre[e][i] = given > 0 && had > 1e-15 ? rate * (had / given) : 0;
      }
    }
    for (Values& c : legendre) {
      c = times(rule.legendre, c);
      worst = std::max(std::abs(c[kPanelNodes]) / (largest_of(c) + 1e-300), worst);
    }
    // What is left of an error in the highest power mostly cancels in the integrals.
    if (worst * std::min(remaining * 1e7, 1.0) <= tolerance_ || to - from < 1e-6) {
      append(from, to, strip, legendre);
      return pieces_.size() < 20000;
    }
    return refit(before, after, now, piece, powers, from, (from + to) / 2) &&
           refit(before, after, now, piece, powers, (from + to) / 2, to);
  }

  const Stay& stay_;
  const PackedGauss& gauss_;
  double tolerance_;
  int count_;
  Packs work_, sums_;
  std::vector<Piece> pieces_;
  std::vector<Values> powers_;  // [piece][entry]
  std::vector<Mark> marks_;
  std::size_t crowded_ = 0;
};

}  // namespace thiele::THIELE_TARGET
