"""compare.py CALLS ANSWERS: fails unless a driver's answers are the native ones."""

import pickle
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import values

# Platforms differ in the last bit of `pow` and `log`, and in the width of `long double`.
TOLERANCE = 1e-12
ROUNDING = 6  # among the causes of failure


def difference(found: np.ndarray, native: np.ndarray) -> float:
    """The largest, relative to each number or, if that is small, to the array's largest."""
    if found.shape != native.shape:
        return np.inf
    differs = (found != native) & ~(np.isnan(found) & np.isnan(native))
    least = 1e-3 * np.abs(native[np.isfinite(native)]).max(initial=0)
    found, native = found[differs], native[differs]
    with np.errstate(all="ignore"):
        relative = np.abs(found - native) / np.maximum(np.abs(native), least)
    return np.where(np.isnan(relative), np.inf, relative).max(initial=0)


def agrees(name: str, described: list, answers: list, native: list) -> bool:
    worst, good = defaultdict(list), True
    for (function, features, test), found, wanted in zip(described, answers, native, strict=True):
        if ROUNDING in wanted[-1][1::2]:
            # The core has said that rounding swamped the numbers, so only its verdict counts.
            found, wanted = found[-1:], wanted[-1:]
        apart = max(difference(*pair) for pair in zip(found, wanted, strict=True))
        worst[function].append(apart)
        if apart > TOLERANCE:
            print(f"{name}: {function} {features} is out by {apart:.1e}, from {test}")
            good = False
    for function, each in sorted(worst.items()):
        same = f"{each.count(0):3} of {len(each):3} calls are equal"
        print(f"{name:8} {function:10} {same}, and the worst is out by {max(each):.1e}")
    return good


def main(calls: str, answers: str) -> None:
    described, native = pickle.loads(Path(f"{calls}.native").read_bytes())
    native["portable"] = native["sse2"]
    with open(answers, "rb") as file:
        sets = values.read(file)
    verdicts = [agrees(name, described, found, native[name]) for name, *found in sets]
    if not (verdicts and all(verdicts)):
        sys.exit("The answers are not the native ones")


if __name__ == "__main__":
    main(*sys.argv[1:])
