"""Multi-state life insurance: premiums, reserves, risk and solidarity."""

import importlib
from typing import TYPE_CHECKING, Any

from thiele._engine.expm import expm
from thiele.contract import Contract
from thiele.errors import AccuracyError, InputError, InputWarning, ThieleError
from thiele.formulas.approximation import function
from thiele.formulas.formula import Formula
from thiele.formulas.functions import (
    age,
    by,
    col,
    duration,
    exp,
    floor,
    gompertz,
    log,
    makeham,
    maximum,
    minimum,
    premium,
    pricing_reserve,
    reserve,
    steps,
    time,
    year,
)
from thiele.formulas.parameters import parameter
from thiele.formulas.probabilities import decrements, force, probability
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Table
from thiele.interest import Curve
from thiele.io.curves.reading import read_curve
from thiele.io.options import FileOptions
from thiele.io.products.reading import read_product, read_scenarios
from thiele.io.tables.reading import read_scale, read_table, read_tables
from thiele.joint_lives import joint_life
from thiele.model import Basis, Model
from thiele.moves import Move
from thiele.payments import At, Natural, On, While
from thiele.valuation.cohorts import Projection, project_cohorts
from thiele.valuation.integrals import integral
from thiele.valuation.life_table import LifeTable, life_table, transition_matrix
from thiele.valuation.portfolio import group_premium, portfolio_cashflows, value_portfolio
from thiele.valuation.single import Valuation, value

__all__ = [
    "AccuracyError",
    "At",
    "Basis",
    "Contract",
    "Curve",
    "FileOptions",
    "Formula",
    "InputError",
    "InputWarning",
    "LifeTable",
    "Model",
    "Move",
    "Natural",
    "On",
    "Projection",
    "Scale",
    "Table",
    "ThieleError",
    "Valuation",
    "While",
    "age",
    "by",
    "col",
    "decrements",
    "duration",
    "exp",
    "expm",
    "floor",
    "force",
    "function",
    "gompertz",
    "group_premium",
    "integral",
    "joint_life",
    "life_table",
    "log",
    "makeham",
    "maximum",
    "minimum",
    "parameter",
    "portfolio_cashflows",
    "premium",
    "pricing_reserve",
    "probability",
    "project_cohorts",
    "read_curve",
    "read_product",
    "read_scale",
    "read_scenarios",
    "read_table",
    "read_tables",
    "reserve",
    "steps",
    "time",
    "transition_matrix",
    "value",
    "value_portfolio",
    "year",
]

_MODULES = (
    "cluster",
    "experience",
    "plot",
    "products",
    "projection",
    "report",
    "risk",
    "selection",
    "solidarity",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """The version and the analyses are loaded when first used."""
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("thiele")
        if name in _MODULES:
            return importlib.import_module(f"thiele.{name}")
        raise AttributeError(f"module 'thiele' has no attribute {name!r}")
