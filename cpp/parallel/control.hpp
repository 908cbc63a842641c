// Threads, and the means to stop them.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <functional>
#include <thread>

namespace thiele {

struct Cancelled {};

// Hands out task numbers in order, each once.
class Tasks {
 public:
  explicit Tasks(std::size_t count) : count_(count) {}
  bool next(std::size_t& task) { return (task = next_.fetch_add(1)) < count_; }
  // Hands out no more. The tasks under way still finish.
  void close() { next_.fetch_add(count_); }

 private:
  std::size_t count_;
  std::atomic<std::size_t> next_{0};
};

class Control {
 public:
  // `interrupted` is asked from time to time, and only on the constructing thread.
  Control(int threads, std::function<bool()> interrupted);

  // Throws Cancelled if the work should stop. Any thread may call it.
  void check();

  // Runs `worker` on up to `threads` threads, this one among them, and rethrows the first error.
  // Threads live only for the call, so a process can fork between calls.
  void run(std::size_t tasks, const std::function<void(Tasks&)>& worker);

 private:
  bool poll();

  int threads_;
  std::function<bool()> interrupted_;
  std::thread::id owner_;
  std::chrono::steady_clock::time_point asked_;
  std::atomic<bool> stopped_{false};
};

}  // namespace thiele
