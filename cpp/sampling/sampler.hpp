// Exact paths of a jump process with rewards, by inverting cumulative hazards. There is no grid.
//
// States that do not age share one recorded sweep for each row. A stay in a state that ages needs
// a sweep of its own, up to its exit, so such stays wait in a queue until they fill some packs.
#pragma once

#include <new>

#include "ode/sweep.hpp"
#include "parallel/collector.hpp"
#include "sampling/dated_exits.hpp"
#include "sampling/random.hpp"

namespace thiele::THIELE_TARGET {

// Some paths of some rows.
struct Tile {
  std::size_t first_row, rows, first_path, paths;
  std::vector<double> rewards;  // by path, unless the job wants them by row
  std::vector<Event> events;
};

class Sampler {
 public:
  Sampler(const SamplingJob& job, Control& control)
      : job_(job),
        control_(control),
        queues_(job.systems.size()),
        dated_(kLanes * job.states.size()) {
    for (const auto& system : job.systems) {
      sweeps_.push_back(std::make_unique<Sweep>(*system, job.settings, control));
    }
  }

  std::optional<Failure> run(Tile& tile) {
    tile_ = &tile;
    failure_.reset();
    tile.rewards.assign(job_.by_row ? 0 : tile.paths, 0.0);
    for (auto& queue : queues_) queue.clear();
    for (std::size_t done = 0; done < tile.rows && !failure_; done += kLanes) {
      first_row_ = tile.first_row + done;
      run_rows(int(std::min<std::size_t>(tile.rows - done, kLanes)));
    }
    return failure_;
  }

 private:
  struct Life {
    int lane, state;
    std::size_t copy, path;
    Random random;
    double time, reward = 0;
    int moves = 0;
    int arrival = 0;    // the number of the move on a date that began its stay
    double worth = 1;   // the discount that it has run up, if that is by state
    double hazard = 0;  // that its next stay will run up, while it waits for a sweep
  };

  void run_rows(int used) {
    Sweep& shared = *sweeps_[0];
    for (int lane = 0; lane < kLanes; ++lane) fill(shared, lane, std::min(lane, used - 1));
    shared.begin(used);
    shared.run();
    if ((failure_ = shared.failure())) {
      failure_->row = first_row_ + std::countr_zero(bits(shared.lanes.failed));
      return;
    }
    for (int lane = 0; lane < used; ++lane) {
      timelines_[lane].load(*shared.path, shared.lanes, lane);
      for (int k = 0; k < int(job_.states.size()); ++k) {
        if (job_.states[k].system == 0) dated(lane, k).load(timelines_[lane], job_.states[k]);
      }
      const std::size_t row = first_row_ + lane;
      const double start = job_.rows.columns[job_.stay.start][row];
      const Random of_row = Random(job_.seed).split(std::uint64_t(job_.keys[row]));
      for (std::size_t copy = 0; double(copy) < job_.copies[row] && !failure_; ++copy) {
        const Random of_copy = of_row.split(copy);
        for (std::size_t k = 0; k < tile_->paths && !failure_; ++k) {
          const std::size_t path = tile_->first_path + k;
          follow({lane, job_.opening, copy, path, of_copy.split(path), start});
          if (waiting_ >= 64 * kLanes) empty_queues(kLanes);
        }
      }
    }
    empty_queues(1);
  }

  DatedExits& dated(int lane, int state) { return dated_[lane * job_.states.size() + state]; }

  void fill(Sweep& sweep, int lane, int row_lane) const {
    for (std::size_t k = 0; k < job_.rows.columns.size(); ++k) {
      sweep.column(int(k))[lane] = job_.rows.columns[k][first_row_ + row_lane];
    }
  }

  void follow(Life life) {
    while (true) {
      if (++turns_ % 4096 == 0) control_.check();
      if (const int system = job_.states[life.state].system) {
        life.hazard = Random(life.random).exponential();
        queues_[system].push_back(life);
        ++waiting_;
        return;
      }
      if (!stay(life, timelines_[life.lane], dated(life.lane, life.state), life.moves == 0)) return;
    }
  }

  void empty_queues(std::size_t least) {
    for (bool again = true; again && !failure_;) {
      again = false;
      for (std::size_t system = 1; system < queues_.size() && !failure_; ++system) {
        if (queues_[system].size() < least) continue;
        // Stays of like length share a pack.
        std::vector<Life> lives = std::exchange(queues_[system], {});
        std::ranges::stable_sort(lives, {}, &Life::hazard);
        for (std::size_t k = 0; k < lives.size() && !failure_; k += kLanes) {
          serve(int(system),
                std::span(lives).subspan(k, std::min<std::size_t>(lives.size() - k, kLanes)));
        }
        again = true;
      }
    }
  }

  void serve(int system, std::span<Life> lives) {
    const int used = int(lives.size());
    waiting_ -= used;
    Sweep& sweep = *sweeps_[system];
    Pack hazards;
    for (int lane = 0; lane < kLanes; ++lane) {
      const Life& life = lives[std::min(lane, used - 1)];
      fill(sweep, lane, life.lane);
      hazards[lane] = life.hazard + 1e-3;
      if (life.moves == 0) continue;
      sweep.column(job_.stay.start)[lane] = sweep.column(job_.stay.entry)[lane] = life.time;
      sweep.column(job_.stay.opening)[lane] = 0;
      sweep.column(job_.stay.arrival)[lane] = life.arrival;
    }
    sweep.begin(used);
    if (const Sojourn& state = job_.states[lives[0].state]; !state.exits.empty()) {
      sweep.end_above(sweep.lanes.system.recorded[state.hazard], hazards);
    }
    sweep.run();
    if ((failure_ = sweep.failure())) {
      const int lane = std::countr_zero(bits(sweep.lanes.failed));
      failure_->row = first_row_ + lives[lane].lane;
      failure_->entry = sweep.column(job_.stay.entry)[lane];
      failure_->part = system;
      return;
    }
    for (int lane = 0; lane < used; ++lane) {
      own_.load(*sweep.path, sweep.lanes, lane);
      own_dated_.load(own_, job_.states[lives[lane].state]);
      if (stay(lives[lane], own_, own_dated_, true)) follow(lives[lane]);
    }
  }

  // Takes the life through its stay. Returns false if that was its last.
  bool stay(Life& life, const Timeline& line, const DatedExits& dated, bool from_start) {
    const Sojourn& state = job_.states[life.state];
    const bool on_date = from_start || life.arrival;
    const int date = from_start || !on_date ? 0 : line.date_at(life.time);
    const Timeline::Place from = on_date ? Timeline::Place{date, -1} : line.locate(life.time);
    double worth = life.worth;
    if (state.discount != kNone) {
      worth /= (on_date ? line.after(state.discount, date) : line.slope(state.discount, from));
    }
    const auto gain = [&](int slot, auto value) {
      if (slot != kNone) life.reward += worth * value(slot);
    };
    gain(state.reward,
         [&](int k) { return -(on_date ? line.before(k, date) : line.value(k, from)); });

    std::optional<Timeline::Place> exit;
    if (!state.exits.empty() && from.segment < line.last_date()) {
      exit = line.invert(state.hazard, from, life.random.exponential());
    }
    if (!state.moves.empty()) {
      const auto* const chance =
          dated.invert(from.segment + !on_date, life.arrival, life.random.exponential());
      if (chance && (!exit || chance->date <= exit->segment)) {
        const int when = chance->date;
        gain(state.reward, [&](int k) { return line.before(k, when); });
        gain(chance->move->lump, [&](int k) { return line.jump(k, when); });
        if (state.discount != kNone) life.worth = worth * line.after(state.discount, when);
        return leave(life, line.time(when), chance->move->target, chance->move->number);
      }
    }
    if (!exit) {
      gain(state.reward, [&](int k) { return line.after(k, line.last_date()); });
      const std::size_t row = first_row_ + life.lane;
      (job_.by_row ? job_.rewards[row * job_.paths + life.path]
                   : tile_->rewards[life.path - tile_->first_path]) += life.reward;
      return false;
    }
    gain(state.reward, [&](int k) { return line.value(k, *exit); });
    const Sojourn::Exit& way = choose(state, line, *exit, life.random);
    gain(way.lump, [&](int k) { return line.slope(k, *exit); });
    if (state.discount != kNone) life.worth = worth * line.slope(state.discount, *exit);
    return leave(life, line.time(*exit), way.target, 0);
  }

  bool leave(Life& life, double time, int target, int arrival) {
    life.time = std::max(time, life.time);
    if (job_.keep_events) note(life, target);
    life.state = target, life.arrival = arrival;
    if (++life.moves < 10'000'000) return true;
    failure_ = Failure{first_row_ + life.lane, Cause::tolerance, 0, life.time};
    return false;
  }

  static const Sojourn::Exit& choose(const Sojourn& state, const Timeline& line,
                                     Timeline::Place place, Random& random) {
    if (state.exits.size() == 1) return state.exits[0];
    double left = random.uniform() * line.slope(state.hazard, place);
    const Sojourn::Exit* chosen = &state.exits[0];
    for (const Sojourn::Exit& way : state.exits) {
      const double hazard = line.slope(way.hazard, place);
      if (hazard > 0) chosen = &way;
      if ((left -= hazard) < 0) break;
    }
    return *chosen;
  }

  void note(const Life& life, int target) {
    if (tile_->events.size() > 20'000'000) throw std::bad_alloc();
    using Index = std::int64_t;
    tile_->events.push_back({Index(first_row_ + life.lane), Index(life.copy), Index(life.path),
                             life.time, life.state, target});
  }

  const SamplingJob& job_;
  Control& control_;
  std::vector<std::unique_ptr<Sweep>> sweeps_;
  std::vector<std::vector<Life>> queues_;
  Timeline timelines_[kLanes], own_;
  std::vector<DatedExits> dated_;
  DatedExits own_dated_;
  Tile* tile_ = nullptr;
  std::size_t first_row_ = 0;
  int waiting_ = 0;
  unsigned turns_ = 0;
  std::optional<Failure> failure_;
};

// Tiles are fixed by the size of the job and merged in order, a wave at a time. So sums do not
// depend on the number of threads, and memory does not grow with rows times paths.
inline Outcome sample_paths(SamplingJob& job, Control& control) {
  constexpr std::size_t kRows = 256, kPaths = 4096, kWave = 256;
  const std::size_t across = (job.paths + kPaths - 1) / kPaths;
  const std::size_t count = (job.rows.count + kRows - 1) / kRows * across;
  for (std::size_t first = 0; first < count; first += kWave) {
    std::vector<Tile> tiles;
    for (std::size_t k = first; k < std::min(first + kWave, count); ++k) {
      const std::size_t row = k / across * kRows, path = k % across * kPaths;
      tiles.push_back({row,
                       std::min(kRows, job.rows.count - row),
                       path,
                       std::min(kPaths, job.paths - path),
                       {},
                       {}});
    }
    Collector found(job.rows);
    control.run(tiles.size(), [&](Tasks& tasks) {
      const FlushSubnormals flush;
      Sampler sampler(job, control);
      for (std::size_t task; tasks.next(task);) {
        if (const auto failure = sampler.run(tiles[task])) found.add(*failure, failure->row, tasks);
      }
    });
    if (Outcome outcome = found.finish(); !outcome.failures.empty()) return outcome;
    for (const Tile& tile : tiles) {
      for (std::size_t k = 0; k < tile.rewards.size(); ++k) {
        job.rewards[tile.first_path + k] += tile.rewards[k];
      }
      job.events.insert(job.events.end(), tile.events.begin(), tile.events.end());
    }
  }
  return {};
}

}  // namespace thiele::THIELE_TARGET
