"""Rates from experience: maximum likelihood in the formulas that price."""

from thiele.experience.fitting import fit
from thiele.experience.laws import discrete, gamma, lognormal
from thiele.experience.results import Fit
from thiele.experience.splines import spline

__all__ = ["Fit", "discrete", "fit", "gamma", "lognormal", "spline"]
