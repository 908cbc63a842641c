"""The loss distribution on a general graph, as many small atoms.

What a life would lose in all if it never moved again changes only when it moves. Time is cut into
cells whose moves happen at their middles, and nearby atoms are merged at their centre of mass.
Moves on dates happen between two cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from thiele.errors import AccuracyError
from thiele.limits import Floats, Integers
from thiele.risk.hazard_curves import CERTAIN_HAZARD, HazardCurves, OnDates

_MOST_CELLS = 200_000
_MOVES_IN_A_CELL = 3


class Atoms(NamedTuple):
    values: Floats
    chances: Floats


def _merged(parts: list[Atoms], scale: float, count: int) -> Atoms:
    """Atoms in bins of `scale / count` near their mean, which widen in proportion far from it."""
    values, chances = (np.concatenate(column) for column in zip(*parts, strict=True))
    if not chances.any():
        return Atoms(values[:0], chances[:0])
    places = np.arcsinh((values - values @ chances / chances.sum()) / scale)
    bins = ((places - places.min()) * count).astype(np.intp)
    mass, moment = np.bincount(bins, chances), np.bincount(bins, chances * values)
    kept = mass > 1e-18
    return Atoms(moment[kept] / mass[kept], mass[kept].astype(np.float64))


_ByWay = dict[tuple[int, int], Floats]


def _cells(curves: HazardCurves, resolution: int) -> tuple[Integers, _ByWay, _ByWay]:
    """Each cell's segment. For each state and way out: the hazard in it, and the change of loss."""
    live = curves.live
    whole = np.array([curves.hazard(state, np.arange(curves.segments), 1.0) for state in live])
    sudden = whole.max(axis=0) > CERTAIN_HAZARD
    lengths = curves.path.lengths
    demand = np.maximum(lengths / lengths.sum(), np.where(sudden, 0, whole.max(axis=0)) / 32)
    counts = np.ceil(demand * resolution / 2).astype(np.int64) * 2
    if counts.sum() > _MOST_CELLS:
        raise AccuracyError(
            f"the loss distribution would need {counts.sum():,} steps, since people move so "
            "often. Give a lower resolution, or use risk.simulate."
        )
    segment = np.repeat(np.arange(curves.segments), counts)
    width = 2.0 / counts[segment]
    low = (np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]) * width - 1
    middle = np.where(sudden[segment], low, low + width / 2)
    hazards, changes = {}, {}
    for state in live:
        for way in range(len(curves.exits[state])):
            start, end = (curves.hazard(state, segment, z, way) for z in (low, low + width))
            hazards[state, way] = np.maximum(end - start, 0.0)
            changes[state, way] = curves.change(state, way, segment, middle)
    return segment, hazards, changes


def _taken(present: dict[int, Atoms], move: OnDates, segment: int) -> list[Atoms]:
    """Takes those who move at the end of the segment out of their state."""
    share, gone = move.shares[segment], []
    for key, (values, chances) in present.items():
        if share and max(key, 0) == move.origin:
            gone.append(Atoms(values + move.changes[segment], chances * share))
            present[key] = Atoms(values, chances * (1 - share))
    return gone


def on_lattice(curves: HazardCurves, resolution: int, deviation: float) -> Atoms:
    segment, hazards, changes = _cells(curves, resolution)
    every = [*changes.values(), *(move.changes for move in curves.moves)]
    largest = max(float(np.abs(change).max()) for change in every)
    scale, count = max(8 * deviation, 1e-12 * largest, 1e-300), 2 * resolution
    leaving = {
        state: sum(
            (hazards[state, way] for way in range(len(curves.exits[state]))), np.zeros(len(segment))
        )
        for state in curves.live
    }
    closes = np.diff(segment, append=-1) != 0
    nothing = Atoms(np.empty(0), np.empty(0))
    # Those who have never moved are an exact atom, which is kept apart as the state -1.
    present = {-1: Atoms(np.array([curves.never_moving]), np.ones(1))}
    finished = [nothing]
    for cell in range(len(leaving[0])):
        stayed: dict[int, list[Atoms]] = {}
        moving = list(present.items())
        for move in range(_MOVES_IN_A_CELL + 1):
            arrived = []
            for key, (values, chances) in moving:
                state = max(key, 0)
                hazard = leaving[state][cell]
                # After k moves, 1/(k + 1) of the cell is left on average.
                left = -np.expm1(-hazard / (move + 1)) if move < _MOVES_IN_A_CELL else 0.0
                stayed.setdefault(key, []).append(Atoms(values, chances * (1 - left)))
                if left * chances.sum() < 1e-18:
                    continue
                for way, target in enumerate(curves.exits[state]):
                    share = left * hazards[state, way][cell] / hazard
                    atoms = Atoms(values + changes[state, way][cell], chances * share)
                    arrived.append((target, atoms))
            finished += [atoms for target, atoms in arrived if target not in leaving]
            targets = dict.fromkeys(target for target, _ in arrived if target in leaving)
            moving = [
                (t, _merged([a for to, a in arrived if to == t], scale, count)) for t in targets
            ]
        present = {key: _merged(parts, scale, count) for key, parts in stayed.items()}
        for dated in curves.moves if closes[cell] else ():
            gone = _taken(present, dated, segment[cell])
            if gone and dated.target in leaving:
                there = present.get(dated.target, nothing)
                present[dated.target] = _merged([there, *gone], scale, count)
            else:
                finished += gone
        if len(finished) > 32:
            finished = [_merged(finished, scale, 4 * count)]
    never = present.pop(-1)
    rest = _merged([*finished, *present.values()], scale, 4 * count)
    return Atoms(*(np.concatenate(pair) for pair in zip(never, rest, strict=True)))


def check(atoms: Atoms, deviation: float, resolution: int) -> None:
    """Refuses atoms that miss the loss's exact standard deviation by more than their bins can."""
    size = np.abs(atoms.values) @ atoms.chances
    found = np.sqrt((atoms.values - atoms.values @ atoms.chances) ** 2 @ atoms.chances)
    if not abs(found - deviation) <= 16 * (deviation + 0.01 * size) / resolution:
        raise AccuracyError(
            f"the loss distribution on a lattice has a standard deviation of {found:.6g}, where "
            f"the true one is {deviation:.6g}. Give a term or a higher resolution, or use "
            "risk.simulate."
        )


def distance(a: Atoms, b: Atoms) -> float:
    """The mean shift of loss that turns one distribution into the other (Wasserstein's)."""
    values = np.concatenate([a.values, b.values])
    order = np.argsort(values)
    gaps = np.cumsum(np.concatenate([a.chances, -b.chances])[order])[:-1]
    return float(np.abs(gaps) @ np.diff(values[order]))
