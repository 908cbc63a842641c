"""One typical policy, in figures and pictures."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

from thiele import plot, risk
from thiele._systems.plan import Plan
from thiele.errors import ThieleError
from thiele.plot import times
from thiele.report import markup
from thiele.report.markup import Html
from thiele.report.pictures import SIZE, picture
from thiele.report.survey import Survey
from thiele.valuation.life_table import life_table
from thiele.valuation.single import Valuation, value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATHS, _SEED = 100_000, 1
_DRAWN = 1e-3
"""A tolerance that is finer than a picture can show."""


def _facts(plan: Plan, policy: dict[str, Any], valuation: Valuation) -> list[Html]:
    needs = plan.needs
    names = [*needs.numbers, *needs.labels, "elapsed", "state"]
    names += ["duration"] if plan.uses_duration else []
    given = {name: policy[name] for name in names}
    columns = "; ".join(
        f"{name} = {x:,.10g}" if isinstance(x, float) else f"{name} = {x}"
        for name, x in given.items()
    )
    amounts = [valuation.pv_benefits, valuation.pv_expenses, valuation.pv_premiums]
    places = markup.decimals(max(map(abs, amounts)))
    row = [
        markup.fixed(valuation.premium, markup.decimals(abs(valuation.premium))),
        *(markup.fixed(amount, places) for amount in (*amounts, valuation.reserve)),
    ]
    level = "Next premium, a year" if plan.natural else "Premium level"
    return [
        markup.paragraph(
            f"Policy {policy['id'] or 'without an id'} is in the commonest current state, and near "
            f"the median there by the value of its benefits. It has {columns}."
        ),
        markup.table(markup.numbers(level, "Benefits", "Expenses", "Premiums", "Reserve"), [row]),
    ]


def _simulated(survey: Survey, plan: Plan, policy: dict[str, Any]) -> risk.Simulation:
    effort, one = survey.effort, {**policy, "count": 1.0}
    return risk.simulate(
        plan.contract, plan.basis, one, _PATHS, _SEED, rtol=effort.rtol, threads=effort.threads
    )


def _losses(
    survey: Survey, plan: Plan, policy: dict[str, Any], worker: Executor
) -> Callable[[], Html]:
    """Gives the picture. A simulation for it runs on the worker until then."""
    title = "The distribution of the loss"
    caption = (
        "The loss is the present value of benefits and expenses less premiums. A vertical drop is "
        "an amount with a chance of its own."
    )
    try:
        law = risk.loss_distribution(plan.contract, plan.basis, policy, rtol=survey.effort.rtol)
    except ThieleError:
        caption += (
            " The curve cannot be computed directly for this product, so it is estimated from "
            f"{_PATHS:,} simulated lives, with seed {_SEED}."
        )
        lives = worker.submit(_simulated, survey, plan, policy)
        return partial(
            picture, lambda ax: plot.loss_distribution(lives.result(), ax=ax), title, caption
        )
    return partial(picture, lambda ax: plot.loss_distribution(law, ax=ax), title, caption)


def policy_section(survey: Survey) -> Html:
    with ThreadPoolExecutor(1) as worker:
        return _section(survey, worker)


def _section(survey: Survey, worker: Executor) -> Html:
    effort, (plan, policy) = survey.effort, survey.typical.policy()
    valuation = value(plan.contract, plan.basis, policy, rtol=effort.rtol, threads=effort.threads)
    losses = _losses(survey, plan, policy, worker)

    def chances(ax: Axes) -> None:
        at = times.even(*times.span(valuation), 100)
        plot.probabilities(life_table(plan.basis.model, policy, at, rtol=_DRAWN), ax=ax)

    entered = " Each state has just been entered, at duration 0." if plan.uses_duration else ""
    return markup.section(
        "A typical policy",
        *_facts(plan, policy, valuation),
        picture(chances, "State probabilities", "They start from the state at the valuation date."),
        picture(
            lambda ax: plot.reserves(valuation, ax=ax),
            "Reserves by state",
            f"The band is one standard deviation of the future loss either side.{entered}",
        ),
        picture(
            lambda ax: plot.reserves(valuation, states=policy["state"], deviation=False, ax=ax),
            "The reserve in the current state",
            "It is the same line, on a scale of its own.",
            (SIZE[0], 3.2),
        ),
        losses(),
    )
