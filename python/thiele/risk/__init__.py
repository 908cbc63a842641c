"""Beyond the expected value: loadings, the loss distribution, simulation and sensitivities."""

from thiele.risk.charges import Capital, capital, read_stresses
from thiele.risk.distortions import dual_power, power, wang
from thiele.risk.distribution import LossDistribution, loss_distribution
from thiele.risk.general import GeneralContract, Histories, general_contract
from thiele.risk.loadings import (
    Loading,
    LoadingWarning,
    implied_rho,
    loading,
    principle,
    proportional_hazard,
)
from thiele.risk.margins import CostOfCapital
from thiele.risk.sensitivity import Sensitivities, sensitivities
from thiele.risk.simulation import Estimate, Simulation, simulate
from thiele.risk.stress import scenarios
from thiele.stresses.stress import Stress

__all__ = [
    "Capital",
    "CostOfCapital",
    "Estimate",
    "GeneralContract",
    "Histories",
    "Loading",
    "LoadingWarning",
    "LossDistribution",
    "Sensitivities",
    "Simulation",
    "Stress",
    "capital",
    "dual_power",
    "general_contract",
    "implied_rho",
    "loading",
    "loss_distribution",
    "power",
    "principle",
    "proportional_hazard",
    "read_stresses",
    "scenarios",
    "sensitivities",
    "simulate",
    "wang",
]
