"""Values, cash flows, variances and sensitivities in NumPy alone. Nothing here imports thiele.

A `Policy` is plain functions of time. `markov.solve` follows its state probabilities, and
`cohorts.solve` follows each stay in a state, so that it can take duration. Both put every date on
their mesh, and test_reference.py holds them to closed forms, SciPy and each other.
"""

from reference import accounts, cohorts, markov
from reference.policy import Payment, Policy, Results, spot_discount

__all__ = ["Payment", "Policy", "Results", "accounts", "cohorts", "markov", "spot_discount"]
