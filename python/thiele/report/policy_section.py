"""One typical policy, as a brief illustration."""

from __future__ import annotations

from typing import Any

from thiele import plot
from thiele._systems.plan import Plan
from thiele.report import markup, words
from thiele.report.markup import Html
from thiele.report.pictures import picture
from thiele.report.survey import Survey
from thiele.valuation.single import Valuation, value


def _facts(plan: Plan, policy: dict[str, Any], valuation: Valuation) -> list[Html]:
    needs = plan.needs
    names = [*needs.numbers, *needs.labels, "elapsed", "state"]
    names += ["duration"] if plan.uses_duration else []
    given = {name: policy[name] for name in names}
    columns = words.listed(
        f"{words.spoken(name)} {format(x, ',.10g') if isinstance(x, float) else x}"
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


def policy_section(survey: Survey) -> Html:
    effort, (plan, policy) = survey.effort, survey.typical.policy()
    valuation = value(plan.contract, plan.basis, policy, rtol=effort.rtol, threads=effort.threads)
    entered = ", as if just entered" if plan.uses_duration else ""
    return markup.section(
        "One policy, as an illustration",
        *_facts(plan, policy, valuation),
        picture(
            lambda ax: plot.reserves(valuation, states=policy["state"], deviation=False, ax=ax),
            "The policy's reserve",
            f"It is for the state that the policy is in now{entered}.",
            (8.2, 2.5),
        ),
        kind="short",
    )
