"""Rates from experience: maximum likelihood in the formulas that price."""

from thiele.experience.converting import records_from_census, records_from_visits
from thiele.experience.files import read_model, read_prior
from thiele.experience.fitting import fit
from thiele.experience.graduation import Graduation, graduate
from thiele.experience.laws import discrete, gamma, lognormal
from thiele.experience.results import Fit
from thiele.experience.studies import study
from thiele.formulas.splines import spline

__all__ = [
    "Fit",
    "Graduation",
    "discrete",
    "fit",
    "gamma",
    "graduate",
    "lognormal",
    "read_model",
    "read_prior",
    "records_from_census",
    "records_from_visits",
    "spline",
    "study",
]
