"""A contract: named payments over a term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from thiele import limits
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.formulas.choices import Choosable
from thiele.formulas.formula import UNKNOWNS, Formula, FormulaLike, constant_value, uses
from thiele.payments import At, Natural, On, Payment, While, years

GROUPS = ("benefits", "premiums", "expenses")
CEDED = "ceded"
"""The group of what the reinsurer pays, which stands apart from those."""
NATURAL = "natural"
"""The name under which natural premiums are reported."""


class Contract(Viewable, Choosable):
    """Named `benefits`, `premiums` and `expenses` over `term` years, or for life if that is None.

    Each maps names to payments: `While`, `On` or `At`. `premiums` is a pattern. Its level is the
    policy's `premium`, or follows from equivalence at issue. It may also be `Natural()`. `ceded` is
    what a reinsurer pays, so its premiums are negative. It enters neither equivalence nor the
    reserve.

    >>> contract = th.Contract(20, {"death": th.On("dead", 100_000)}, {"level": th.While("alive")})
    >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.03)
    >>> round(th.value(contract, basis, {"issue_age": 40}).premium, 2)  # 0.01 × 100,000
    1000.0
    """

    __slots__ = ("_gross", "_groups", "_natural", "_net", "_term")

    def __init__(
        self,
        term: FormulaLike | None = None,
        benefits: Mapping[str, Payment] | None = None,
        premiums: Mapping[str, Payment] | Natural | None = None,
        expenses: Mapping[str, Payment] | None = None,
        ceded: Mapping[str, Payment] | None = None,
    ) -> None:
        self._gross: Contract | None = None
        """The contract of which this one is the net."""
        self._net: Contract | None = None
        self._term = None if term is None else years(term, "the term")
        fixed = None if self._term is None else constant_value(self._term)
        if fixed is not None and not 0 < fixed <= limits.TERM:
            raise InputError(f"the term must be above 0 and at most {limits.TERM:g}, not {fixed:g}")
        self._natural = premiums if isinstance(premiums, Natural) else None
        pattern = None if isinstance(premiums, Natural) else premiums
        given = dict(zip(GROUPS, (benefits, pattern, expenses), strict=True))
        given |= {CEDED: ceded} if ceded else {}
        self._groups: dict[str, dict[str, Payment]] = {}
        taken = {*given, NATURAL} if self._natural else set(given)
        for group, payments in given.items():
            if payments is not None and not isinstance(payments, Mapping):
                raise InputError(f'{group} must map names to payments, as in {{"name": payment}}')
            self._groups[group] = dict(payments or {})
            for name, payment in self._groups[group].items():
                self._check(group, name, payment, taken)
                taken.add(name)
        count = sum(map(len, self._groups.values()))
        if not 0 < count <= limits.PAYMENTS:
            raise InputError(f"a contract needs 1 to {limits.PAYMENTS:,} payments, not {count:,}")

    def _check(self, group: str, name: str, payment: Payment, taken: set[str]) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"a payment's name must be text, not {name!r}")
        if name in taken:
            raise InputError(f'the name "{name}" is taken: pv_{name} is already a result column')
        if not isinstance(payment, While | On | At):
            raise InputError(f'"{name}" must be th.While, th.On or th.At, not {payment!r}')
        if uses(payment.amount, *UNKNOWNS):
            if group == "premiums":
                raise InputError(
                    f'premium "{name}" is a pattern that the premium level multiplies, so its '
                    "amount cannot depend on th.premium or th.reserve"
                )
            if self._natural:
                raise InputError(
                    f'"{name}" cannot depend on th.premium or th.reserve under natural '
                    "premiums, which have no single level and build no reserve"
                )

    @property
    def term(self) -> Formula | None:
        """Years from issue to the end of the contract, or None for life."""
        return self._term

    @property
    def benefits(self) -> Mapping[str, Payment]:
        """The benefits, by name."""
        return MappingProxyType(self._groups["benefits"])

    @property
    def premiums(self) -> Mapping[str, Payment] | Natural:
        """The premium pattern, by name, or the natural premiums."""
        return self._natural or MappingProxyType(self._groups["premiums"])

    @property
    def expenses(self) -> Mapping[str, Payment]:
        """The expenses, by name."""
        return MappingProxyType(self._groups["expenses"])

    @property
    def ceded(self) -> Mapping[str, Payment]:
        """What the reinsurer pays, by name."""
        return MappingProxyType(self._groups.get(CEDED, {}))

    def net(self) -> Contract:
        """The contract net of reinsurance, for any analysis.

        Its reserve and its loss are less the `ceded` payments. Its premium is the gross one, and so
        is the `th.reserve` that an amount reads.
        """
        if self._gross is not None or not self.ceded:
            return self
        if self._net is None:
            net = self._with(self._groups)
            net._gross, self._net = self, net
        return self._net

    def _with(
        self, groups: Mapping[str, Mapping[str, Payment]], natural: Natural | None = None
    ) -> Contract:
        """The contract with other payments, by group, or other natural premiums."""
        own = {**groups, "premiums": natural or self._natural or groups.get("premiums")}
        return _restore(self._term, own, self._gross is not None)

    def __reduce__(self) -> tuple[Any, ...]:
        groups = {**self._groups, "premiums": self._natural or self._groups["premiums"]}
        return _restore, (self._term, groups, self._gross is not None)

    def _rows(self) -> Sequence[tuple[str, object]]:
        rows: list[tuple[str, object]] = [("term", "life" if self._term is None else self._term)]
        for group, payments in self._groups.items():
            rows += [
                (f"{group.removesuffix('s')} {name}", payment) for name, payment in payments.items()
            ]
        return [*rows, ("premiums", self._natural)] if self._natural else rows


def _restore(term: Formula | None, groups: Mapping[str, Any], net: bool) -> Contract:
    contract = Contract(term, **groups)
    return contract.net() if net else contract
