"""The transitions that a stress names, in any model of a book."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

from thiele.errors import InputError, suggestion


class Graph(Protocol):
    @property
    def _links(self) -> tuple[tuple[str, str], ...]: ...


def target_name(target: object) -> str:
    parts = target if isinstance(target, tuple) else str(target).replace("→", "->").split("->")
    return " -> ".join(str(part).strip() for part in parts)


def _names(link: tuple[str, str]) -> list[str]:
    """What a stress may call a transition. One of joint lives is also that of a life."""
    origins, targets = (state.split("/") for state in link)
    lives = zip(origins, targets, strict=True) if len(origins) == len(targets) else ()
    return [name for a, b in (link, *lives) if a != b for name in (b, target_name((a, b)))]


def links_of(model: Graph, target: object) -> list[tuple[str, str]]:
    """The model's transitions that a target means, which may be none."""
    name = target_name(target)
    return [link for link in model._links if name in _names(link)]


def check_targets(targets: Iterable[object], models: Sequence[Graph]) -> None:
    for target in targets:
        if not any(links_of(model, target) for model in models):
            known = {name: None for m in models for link in m._links for name in _names(link)}
            raise InputError(
                f'no product has a transition "{target_name(target)}", or one into that state. '
                + suggestion(target_name(target), known)
            )
