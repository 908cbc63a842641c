// Makes a recorded call of the module, whose arguments have the names in _core.pyi.
#pragma once

#include "replay/value.hpp"

namespace thiele::replay {

// The arrays that the module would return, flat, and then the row and cause of each failure.
std::vector<Doubles> answer(const Value& call, const Kernels& kernels);

}  // namespace thiele::replay
