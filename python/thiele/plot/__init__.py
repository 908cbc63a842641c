"""Pictures of models and results. Each is drawn on `ax`, or on a new figure, and returns the axes.

They need Matplotlib, from the `plot` extra.
"""

from thiele.plot.bridge import bridge
from thiele.plot.diagram import state_diagram
from thiele.plot.fits import fitted
from thiele.plot.flows import cashflows
from thiele.plot.losses import loss_distribution
from thiele.plot.mortality import select_mortality
from thiele.plot.occupancy import probabilities
from thiele.plot.policy_values import reserves
from thiele.plot.profits import run_off, signature
from thiele.plot.studies import actual_expected, graduation
from thiele.plot.subsidies import solidarity_by_year, transfers

__all__ = [
    "actual_expected",
    "bridge",
    "cashflows",
    "fitted",
    "graduation",
    "loss_distribution",
    "probabilities",
    "reserves",
    "run_off",
    "select_mortality",
    "signature",
    "solidarity_by_year",
    "state_diagram",
    "transfers",
]
