"""A choice by a policy's label among things that are not formulas."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from operator import methodcaller
from types import MappingProxyType
from typing import Any, Generic, TypeVar

from thiele.errors import InputError
from thiele.targets import check_targets, links_of

Case = TypeVar("Case")
Other = TypeVar("Other")


class Choosable:
    """What `th.by` can choose among, besides formulas."""

    __slots__ = ()


class Choice(Choosable, Generic[Case]):
    """Contracts, bases or interest by the label in a `column`. Make one with `th.by`."""

    __slots__ = ("_cache", "_cases", "_column")

    def __init__(self, column: str, cases: Mapping[str, Case | Choice[Case]]) -> None:
        self._column, self._cases = column, dict(cases)
        self._cache: dict[Any, Any] = {}

    @property
    def column(self) -> str:
        """The column that holds the label."""
        return self._column

    @property
    def cases(self) -> Mapping[str, Case | Choice[Case]]:
        """What each label stands for."""
        return MappingProxyType(self._cases)

    @property
    def refusal(self) -> str:
        """Why this is not a formula."""
        return f'by("{self._column}") chooses among curves, bases or contracts, so is not a number'

    def net(self) -> Choice[Any]:
        """The same choice among contracts, each net of reinsurance."""
        if not all(hasattr(case, "net") for case in self._leaves()):
            raise InputError("only contracts can be net of reinsurance")
        net: Choice[Any] = self._cache.setdefault("net", self._mapped(methodcaller("net")))
        return net

    def stressed(
        self, scale: Mapping[Any, Any] | None = None, *, interest_shift: float = 0.0
    ) -> Choice[Any]:
        """The same choice among bases, with `scale` and `interest_shift` as in `Basis.stressed`.

        A factor applies to the bases that have its state or transition, and one must.
        """
        bases: list[Any] = list(self._leaves())
        if not all(hasattr(basis, "stressed") for basis in bases):
            raise InputError("only bases can be stressed")
        check_targets(scale or {}, [basis.model for basis in bases])

        def changed(basis: Any) -> Any:
            for target, factor in (scale or {}).items():
                basis = basis.stressed(dict.fromkeys(links_of(basis.model, target), factor))
            return basis.stressed(interest_shift=interest_shift)

        return self._mapped(changed)

    def _mapped(self, change: Callable[[Case], Other]) -> Choice[Other]:
        return Choice(
            self._column,
            {
                label: case._mapped(change) if isinstance(case, Choice) else change(case)
                for label, case in self._cases.items()
            },
        )

    def _leaves(self) -> Iterator[Case]:
        for case in self._cases.values():
            yield from case._leaves() if isinstance(case, Choice) else [case]

    def __reduce__(self) -> tuple[Any, ...]:
        return Choice, (self._column, self._cases)

    def __repr__(self) -> str:
        return f'by("{self._column}", {self._cases!r})'
