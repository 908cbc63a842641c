// Compiled once for each instruction set, with THIELE_TARGET as its namespace.
//
// Nothing here may run while the library loads, since the processor may lack the instructions.
#include "jobs.hpp"
#include "linalg/expm_stack.hpp"
#include "ode/batch.hpp"
#include "ode/single.hpp"
#include "quadrature/kronrod.hpp"
#include "renewal/renewal.hpp"
#include "sampling/sampler.hpp"
#include "volterra/solver.hpp"

namespace thiele::THIELE_TARGET {

extern const Kernels kernels;
constinit const Kernels kernels = {THIELE_TARGET_NAME,
                                   sweep_rows,
                                   trace_path,
                                   list_breaks,
                                   solve_rows<Kronrod, QuadratureJob>,
                                   solve_rows<Renewal, RenewalJob>,
                                   sample_paths,
                                   expm_stack};

}  // namespace thiele::THIELE_TARGET
