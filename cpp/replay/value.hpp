// A Python value as .ci/replay/values.py writes it, with casts like those of pybind11.
#pragma once

#include <array>
#include <cstdint>
#include <istream>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <tuple>
#include <type_traits>
#include <vector>

#include "fields/system.hpp"
#include "jobs.hpp"

namespace thiele::replay {

using Doubles = std::vector<double>;

class Value {
 public:
  // A letter for the kind, and eight bytes for the number or the length.
  explicit Value(std::istream& in) {
    take(in, &kind_, 1);
    take(in, &whole_, 1);
    const auto length = std::size_t(whole_);
    if (kind_ == 'f' || kind_ == 'a') {
      numbers_.resize(length);
      take(in, numbers_.data(), length);
    } else if (kind_ == 't') {
      text_.resize(length);
      take(in, text_.data(), length);
    } else if (kind_ == 'l' || kind_ == 'd' || kind_ == 's') {
      while (items_.size() < length) items_.emplace_back(in);
    }
    if (kind_ == 's') system_ = fields::read_system<Doubles>(*this);
  }

  bool is_none() const { return kind_ == 'n'; }
  const std::string& text() const { return text_; }
  const Doubles& numbers() const { return numbers_; }
  const std::vector<Value>& items() const { return items_; }
  const System& system() const { return *system_; }
  Column column() const { return {numbers_.data(), kind_ == 'a'}; }

  // The items of a dictionary or a system are names and values in turn.
  const Value& operator[](const char* name) const {
    for (std::size_t k = 0; k < items_.size(); k += 2) {
      if (items_[k].text_ == name) return items_[k + 1];
    }
    throw std::runtime_error(std::string("there is no field ") + name);
  }

  template <class T>
  T cast() const {
    T out{};
    fill(out);
    return out;
  }

 private:
  template <class T>
  static void take(std::istream& in, T* out, std::size_t count) {
    in.read(reinterpret_cast<char*>(out), std::streamsize(count * sizeof(T)));
    require(bool(in), "the file ends too soon");
  }

  template <class T>
  void fill(T& out) const {
    if constexpr (std::is_arithmetic_v<T>) {
      out = kind_ == 'i' ? T(whole_) : T(numbers_.at(0));
    } else {
      std::size_t k = 0;
      std::apply([&](auto&... part) { (items_.at(k++).fill(part), ...); }, out);
    }
  }

  template <class T>
  void fill(std::vector<T>& out) const {
    if constexpr (std::is_same_v<T, double>) out = numbers_;
    for (const Value& item : items_) out.push_back(item.cast<T>());
  }

  template <class T>
  void fill(std::optional<T>& out) const {
    if (!is_none()) out = cast<T>();
  }

  void fill(std::shared_ptr<System>& out) const { out = system_; }

  char kind_ = 0;
  std::int64_t whole_ = 0;
  Doubles numbers_;
  std::string text_;
  std::vector<Value> items_;
  std::shared_ptr<System> system_;
};

}  // namespace thiele::replay
