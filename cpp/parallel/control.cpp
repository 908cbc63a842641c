#include "parallel/control.hpp"

#include <algorithm>
#include <exception>
#include <future>
#include <system_error>
#include <utility>
#include <vector>

namespace thiele {

constexpr std::chrono::milliseconds kPollInterval{50};

Control::Control(int threads, std::function<bool()> interrupted)
    : threads_(std::max(threads, 1)),
      interrupted_(std::move(interrupted)),
      owner_(std::this_thread::get_id()),
      asked_(std::chrono::steady_clock::now()) {}

bool Control::poll() {
  if (stopped_.load(std::memory_order_relaxed)) return true;
  if (std::this_thread::get_id() != owner_) return false;
  const auto now = std::chrono::steady_clock::now();
  if (now - asked_ < kPollInterval) return false;
  asked_ = now;
  if (interrupted_()) stopped_ = true;
  return stopped_;
}

void Control::check() {
  if (poll()) throw Cancelled{};
}

void Control::run(std::size_t count, const std::function<void(Tasks&)>& worker) {
  Tasks tasks(count);
  const auto guarded = [&]() -> std::exception_ptr {
    try {
      worker(tasks);
    } catch (const Cancelled&) {
    } catch (...) {
      stopped_ = true;
      return std::current_exception();
    }
    return nullptr;
  };
  std::vector<std::future<std::exception_ptr>> others;
  try {
    while (others.size() + 1 < std::min(count, std::size_t(threads_))) {
      others.push_back(std::async(std::launch::async, guarded));
    }
  } catch (const std::system_error&) {
    // The threads that did start share the work.
  }
  std::exception_ptr error = guarded();
  for (auto& other : others) {
    while (other.wait_for(kPollInterval) != std::future_status::ready) poll();
    const std::exception_ptr theirs = other.get();
    if (!error) error = theirs;
  }
  if (error) std::rethrow_exception(error);
  if (stopped_) throw Cancelled{};
}

}  // namespace thiele
