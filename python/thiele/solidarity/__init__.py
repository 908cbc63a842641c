"""Who subsidises whom: hidden and observed heterogeneity, and the sharing of profit."""

from thiele.solidarity.analysis import Solidarity, analyse
from thiele.solidarity.experience import GammaFrailty, experience_rating, gamma_frailty
from thiele.solidarity.observed import CrossSubsidy, cross_subsidy
from thiele.solidarity.pool import ProfitSharing, profit_sharing
from thiele.solidarity.posterior import Posterior
from thiele.solidarity.variance import VarianceParts

__all__ = [
    "CrossSubsidy",
    "GammaFrailty",
    "Posterior",
    "ProfitSharing",
    "Solidarity",
    "VarianceParts",
    "analyse",
    "cross_subsidy",
    "experience_rating",
    "gamma_frailty",
    "profit_sharing",
]
