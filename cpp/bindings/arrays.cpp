// Arrays and options across the boundary, with their shapes, types and strides checked.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "bindings/bindings.hpp"

namespace thiele::bindings {

Columns::Columns(const py::tuple& columns, std::size_t count, std::size_t failure_limit)
    : scalars_(columns.size()), rows_{count, {}, std::max<std::size_t>(failure_limit, 1)} {
  rows_.columns.reserve(columns.size());
  for (std::size_t k = 0; k < columns.size(); ++k) {
    const py::handle item = columns[k];
    if (PyFloat_Check(item.ptr())) {
      scalars_[k] = PyFloat_AS_DOUBLE(item.ptr());
      rows_.columns.push_back({&scalars_[k], 0});
      continue;
    }
    if (!py::isinstance<py::array_t<double>>(item)) {
      throw py::type_error("a column must be a float or a float64 array");
    }
    const auto array = py::reinterpret_borrow<py::array>(item);
    require(array.ndim() == 1 && std::size_t(array.shape(0)) == count,
            "a column must have one number for each row");
    const auto address = reinterpret_cast<std::uintptr_t>(array.data());
    require(array.strides(0) % 8 == 0 && address % 8 == 0, "a column must be aligned");
    rows_.columns.push_back({static_cast<const double*>(array.data()), array.strides(0) / 8});
  }
}

std::span<const double> increasing(const Doubles& points) {
  require(points.ndim() == 1 && points.size() < (1 << 30), "points must be a list");
  const std::span<const double> list(points.data(), std::size_t(points.size()));
  require(std::ranges::all_of(list, [](double x) { return std::isfinite(x); }) &&
              std::ranges::is_sorted(list),
          "points must be finite and in order");
  return list;
}

Doubles zeros(const std::vector<std::size_t>& shape) {
  const auto size = std::reduce(shape.begin(), shape.end(), std::size_t(1), std::multiplies{});
  // NumPy takes large blocks from the system already zeroed.
  if (size > (1 << 16)) return py::module_::import("numpy").attr("zeros")(shape);
  Doubles array(shape);
  std::fill_n(array.mutable_data(), size, 0.0);
  return array;
}

Doubles result_array(std::size_t count, std::size_t rows, std::vector<double*>& pointers) {
  Doubles array = zeros({count, rows});
  for (std::size_t k = 0; k < count; ++k) pointers.push_back(array.mutable_data() + k * rows);
  return array;
}

Settings settings_for(double rtol, double fixed_step, int stepper) {
  require(rtol >= 1e-15 && rtol <= 1, "rtol is out of range");
  require(fixed_step >= 0 && stepper >= 0 && stepper <= int(Stepper::implicit),
          "no such step or stepper");
  return {rtol, Stepper(stepper), fixed_step};
}

py::list failures(const Outcome& outcome) {
  static constexpr const char* kCauses[] = {"none",     "precondition", "postcondition", "invalid",
                                            "overflow", "tolerance",    "rounding"};
  py::list list;
  for (const Failure& f : outcome.failures) {
    list.append(py::make_tuple(f.row, kCauses[int(f.cause)], f.item, f.at, f.entry, f.part));
  }
  return list;
}

}  // namespace thiele::bindings
