"""Systems are compiled once, and kept for every later policy."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from thiele._engine.linear import Linear
from thiele._engine.program import Program
from thiele._engine.semi_markov import SemiMarkovProgram, compiled

Made = TypeVar("Made")
Owner = TypeVar("Owner")
Options = ParamSpec("Options")


class Cache:
    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Made]) -> Made:
        found: Made | None = self._made.get(key)
        if found is None:
            found = self._made[key] = make()
        return found


@dataclass(frozen=True, slots=True)
class Recipe:
    """A function that builds a system, with its later arguments. Equal recipes share a program."""

    build: Callable[..., Linear]
    arguments: tuple[object, ...]
    options: tuple[tuple[str, object], ...]

    def __call__(self, *leading: object) -> Linear:
        return self.build(*leading, *self.arguments, **dict(self.options))


class Programs(Generic[Owner]):
    """The compiled systems of one plan."""

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._compiled: dict[Hashable, Program | SemiMarkovProgram] = {}

    def of(
        self,
        build: Callable[Concatenate[Owner, Options], Linear],
        *arguments: Options.args,
        **options: Options.kwargs,
    ) -> Program | SemiMarkovProgram:
        """`build(plan, *arguments, **options)`, compiled."""
        key = build, arguments, tuple(options.items())
        found = self._compiled.get(key)
        if found is None:
            found = self._compiled[key] = self._compile(Recipe(*key))
        return found

    def _compile(self, recipe: Recipe) -> Program | SemiMarkovProgram:
        return compiled(recipe(self._owner))
