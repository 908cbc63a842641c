// What the binding files share.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <optional>

#include "fields/processes.hpp"
#include "jobs.hpp"

namespace thiele::bindings {

namespace py = pybind11;

using Doubles = py::array_t<double, py::array::c_style>;

// The kernels in use.
const Kernels& kernels();

// Columns from Python: each a float, or a one-dimensional float64 array of any stride.
class Columns {
 public:
  Columns(const py::tuple& columns, std::size_t count, std::size_t failure_limit = 1);
  const Rows& rows() const { return rows_; }
  const Rows& for_system(const System& system) const { return fields::for_system(rows_, system); }
  Column operator[](std::size_t k) const { return rows_.columns[k]; }

 private:
  std::vector<double> scalars_;
  Rows rows_;
};

std::span<const double> increasing(const Doubles& points);
Doubles zeros(const std::vector<std::size_t>& shape);
// A [count][rows] array of zeros, and a pointer to each of its rows.
Doubles result_array(std::size_t count, std::size_t rows, std::vector<double*>& pointers);
Settings settings_for(double rtol, double fixed_step = 0, int stepper = 0);
py::list failures(const Outcome& outcome);

// Runs `work` without the GIL. A signal whose handler raises, as Ctrl-C does, stops it.
template <class Work>
auto released(int threads, Work work) {
  std::optional<py::error_already_set> error;
  try {
    const py::gil_scoped_release release;
    Control control(threads, [&] {
      const py::gil_scoped_acquire acquire;
      if (PyErr_CheckSignals() != 0) error.emplace();
      return error.has_value();
    });
    return work(control);
  } catch (const Cancelled&) {
    throw error.value();
  }
}

void bind_numerals(py::module_& m);
void bind_system(py::module_& m);
void bind_sweeps(py::module_& m);
void bind_processes(py::module_& m);

}  // namespace thiele::bindings
