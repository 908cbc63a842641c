"""Multi-state life insurance: premiums, reserves, risk and solidarity."""

from thiele.contract import Contract
from thiele.errors import AccuracyError, InputError, ThieleError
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
    reserve,
    steps,
    time,
    year,
)
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Table
from thiele.interest import Curve
from thiele.model import Basis, Model, joint_life
from thiele.payments import At, Natural, On, While
