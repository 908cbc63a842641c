"""Runs every kernel once, on an emulated processor that has only SSE2.

The argument is the folder that holds the package and a NumPy built for that processor.
"""

import sys

sys.path.insert(0, sys.argv[1])

import numpy as np

import thiele as th
from thiele import _core, risk

assert _core.instruction_sets() == ["sse2"], _core.instruction_sets()
policy, smooth = {"issue_age": 40}, 1 + 0.01 * th.exp(1e-12 * th.age) - 0.01
for recovery in (2.0, 2e3, 2 * smooth, 2e3 * smooth, 2 + 0 * th.duration):
    model = th.Model({("a", "b"): 1.0, ("b", "a"): recovery})
    total = 1 + (recovery if isinstance(recovery, float) else recovery(age=40, duration=0))
    found = th.value(th.Contract(3, {"x": th.At(3, "b")}), th.Basis(model, 0), policy).reserve
    assert abs(found * total / -np.expm1(-3 * total) - 1) < 1e-6, (recovery, found)

cover, basis = (
    th.Contract(None, {"x": th.On("b")}),
    th.Basis(th.Model({("a", "b"): 0.02}), np.expm1(0.04)),
)
assert abs(th.value(cover, basis, policy).reserve - 1 / 3) < 1e-9
assert abs(risk.loss_distribution(cover, basis, policy).cdf(0.25) - 0.5) < 1e-7
paid = risk.simulation.Draw(np.zeros(1), 1.0, 2000, 1, False, False)
v = th.value(cover, basis, policy)
assert abs(risk.simulation.sample(v._plan, v._book, v._effort, paid)[0].mean() - 1 / 3) < 0.03
assert abs(th.integral(th.time, policy, 0, 2) - 2) < 1e-12
assert abs(th.expm([[1.0]])[0, 0] - np.e) < 1e-14
print("sse2: every kernel ran")
