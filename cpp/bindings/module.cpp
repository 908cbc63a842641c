#include <atomic>
#include <string>

#include "bindings/bindings.hpp"

namespace thiele::bindings {
namespace {

std::atomic<const Kernels*> chosen{nullptr};

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const Kernels* set : available_kernels()) names.emplace_back(set->name);
  return names;
}

void use_instruction_set(const std::string& name) {
  for (const Kernels* set : available_kernels()) {
    if (name == set->name) return chosen.store(set);
  }
  throw py::value_error("this processor cannot run " + name);
}

}  // namespace

const Kernels& kernels() { return *chosen; }

PYBIND11_MODULE(_core, m) {
  chosen = available_kernels().front();
  m.def("instruction_sets", &instruction_sets);
  m.def("instruction_set", [] { return kernels().name; });
  m.def("use_instruction_set", &use_instruction_set);
  bind_numerals(m);
  bind_system(m);
  bind_sweeps(m);
  bind_processes(m);
}

}  // namespace thiele::bindings
