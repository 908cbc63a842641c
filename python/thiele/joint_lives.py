"""Two independent lives as one model."""

from __future__ import annotations

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import Formula, FormulaLike, rewrite, uses
from thiele.formulas.functions import age, col, time
from thiele.model import Model, Transition, assembled


def joint_life(first: Model, second: Model, *, prefix: str = "second_") -> Model:
    """Two independent lives as one model, with states such as "alive/dead".

    `first` and `second` are their models. The second life reads its own columns, named with
    `prefix`: `second_issue_age`, `second_sex` and so on. `elapsed` and `issue_year` belong to the
    policy.

    >>> life = th.Model({("alive", "dead"): th.force(0.1)})
    >>> couple, ages = th.joint_life(life, life), {"issue_age": 90, "second_issue_age": 88}
    >>> th.transition_matrix(couple, ages, 1)[0].round(4).tolist()
    [0.81, 0.09, 0.09, 0.01]
    """
    for model in (first, second):
        if not isinstance(model, Model):
            raise InputError(f"joint_life needs two models, not {type(model).__name__}")
        if any(uses(rate, "duration") for rate in model._formulas()):
            raise InputError(
                "joint_life cannot take rates that depend on th.duration, since one life's "
                "move would restart the other's clock"
            )
    if len(first.states) * len(second.states) > limits.STATES:
        raise InputError(f"the joint model would have more than {limits.STATES} states")

    def own(node: Formula) -> Formula | None:
        if node._op == "clock" and node._data == age._data:
            return col(prefix + "issue_age") + time
        if node._op == "col" and node._data not in ("elapsed", "issue_year"):
            return col(prefix + node._data)
        if node._op == "code":
            return Formula("code", (), (prefix + node._data[0], node._data[1]))
        return None

    theirs = {key: rewrite(rate, own) for key, rate in second.transitions.items()}
    rates: dict[Transition, FormulaLike] = {}
    for a in first.states:
        for b in second.states:
            for (origin, target), rate in theirs.items():
                if origin == b:
                    rates[f"{a}/{b}", f"{a}/{target}"] = rate
            for (origin, target), rate in first.transitions.items():
                if origin == a:
                    rates[f"{a}/{b}", f"{target}/{b}"] = rate
    moves = [
        ((f"{origin}/{b}", f"{target}/{b}"), move)
        for (origin, target), move in first._moves
        for b in second.states
    ]
    for (origin, target), move in second._moves:
        move = move._rewritten(lambda formula: rewrite(formula, own))
        moves += [((f"{a}/{origin}", f"{a}/{target}"), move) for a in first.states]
    return assembled(rates, moves, [f"{first.states[0]}/{second.states[0]}"])
