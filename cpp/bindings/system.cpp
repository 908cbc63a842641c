// Compiled systems, and the names of the tape's operations.
#include "fields/system.hpp"

#include "bindings/bindings.hpp"

namespace thiele::bindings {

void bind_system(py::module_& m) {
  py::class_<System, std::shared_ptr<System>>(m, "System")
      .def(py::init(&fields::read_system<Doubles, py::dict>));
  m.attr("OPERATIONS") = py::make_tuple("add", "sub", "mul", "div", "fma", "exp", "exp_line", "log",
                                        "pow", "min", "max", "floor", "select", "lookup", "rank",
                                        "floor_line", "rank_line", "floor_clock", "rank_clock",
                                        "recorded", "edge", "side", "regime", "current", "final");
}

}  // namespace thiele::bindings
