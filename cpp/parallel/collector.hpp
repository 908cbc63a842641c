// Gathers the failures and step counts of all threads.
#pragma once

#include <algorithm>
#include <mutex>

#include "jobs.hpp"

namespace thiele {

class Collector {
 public:
  explicit Collector(const Rows& rows) : limit_(rows.failure_limit) {}

  // Tasks begin in order and always finish, so the earliest failures are found whatever the
  // number of threads.
  void add(Failure failure, std::size_t row, Tasks& tasks) {
    const std::lock_guard lock(mutex_);
    failure.row = row;
    outcome_.failures.push_back(failure);
    if (outcome_.failures.size() == limit_) tasks.close();
  }

  void add(const std::uint64_t (&steps)[4]) {
    const std::lock_guard lock(mutex_);
    for (int k = 0; k < 4; ++k) outcome_.steps[k] += steps[k];
  }

  Outcome finish() {
    std::ranges::stable_sort(outcome_.failures, {}, &Failure::row);
    if (outcome_.failures.size() > limit_) outcome_.failures.resize(limit_);
    return std::move(outcome_);
  }

 private:
  std::size_t limit_;
  std::mutex mutex_;
  Outcome outcome_;
};

}  // namespace thiele
