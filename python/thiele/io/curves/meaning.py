"""What a curve file says about its rates: their kind and their compounding."""

from __future__ import annotations

import re

from thiele.errors import InputError
from thiele.io.curves.quotes import Compounding

KIND_HINT = (
    'Give kind="spot" for zero-coupon rates, "par" for the coupons of bonds that are worth par, or '
    '"forward" for rates that each hold from the maturity before. They are taken as compounded '
    "yearly unless compounding says otherwise: the US Treasury's par yields need compounding=2."
)

BANK_OF_ENGLAND = re.compile(
    r"\bUK (?:instantaneous )?(?:nominal|real|OIS|implied real|implied inflation) "
    r"(?:spot|forward) curve"
)
"""The titles of the Bank of England's curves, which are percentages, continuously compounded."""

_KINDS = {
    "spot": r"\bspots?\b|\bzeros?\b",
    "par": r"\bpar\b(?! (?:an|année|mois)\b)",
    "forward": r"\bforwards?\b(?!.looking)|\bfwds?\b",
}
_COUPON_BEARING = r"\bswaps?\b|\bytm\b|yields? to maturity|\bredemption yield|constant maturit"
_TIMES: dict[Compounding, str] = {
    "continuous": r"continuous(?:ly)?|cont\.?|cts\.?",
    2: r"(?:semi|half|bi)\W?(?:annual|year)(?:ly)?|twice a year",
    1: r"(?<!semi\W)(?<!half\W)(?<!bi\W)(?:annual|year)(?:ly)?|once a year",
    4: r"quarterly",
    12: r"monthly",
    365: r"daily",
}
_COMPOUNDED = r"(?:comp(?:ound(?:ed|ing)?)?\b\.?|convertible)"
# Monthly or daily, on their own, may be how often the curve is published.
_ALONE: dict[Compounding, str] = {
    "continuous": r"\bcontinuous(?:ly)?\b(?! (?:mortal|updat|review))|force of interest|\bstetig",
    2: r"\bbond.equivalent|\b(?:semi\W?annual(?:ly)?|half.yearly)\b(?! (?:par|swap|bond|updat))",
    1: r"\beffective annual|\bannual effective",
}
_PERIOD = r"rates?\W+(?:monthly|quarterly)|(?:monthly|quarterly) (?:spot )?rate"
_OWN: dict[Compounding, str] = {
    "continuous": r"\bc\.?c\b|\bcont\b|\bcts\b|\bnacc\b|\bforce\b|\bdelta\b",
    2: r"\bnacs\b|\bbey\b",
    4: r"\bnacq\b",
    12: r"\bnacm\b",
}


def _plain(text: str) -> str:
    return " ".join(text.casefold().replace("_", " ").split())


def kinds_in(text: str) -> set[str]:
    return {kind for kind, pattern in _KINDS.items() if re.search(pattern, _plain(text))}


def _first_kind(text: str) -> set[str]:
    """The kind that a title names first: it may go on to say what the rates were derived from."""
    found = re.search(
        "|".join(f"(?P<{kind}>{words})" for kind, words in _KINDS.items()), _plain(text)
    )
    return {found.lastgroup} if found and found.lastgroup else set()


def _compounding_in(text: str, *, own: bool = False) -> set[Compounding]:
    text = _plain(text)
    found = {
        times
        for times, word in _TIMES.items()
        if re.search(
            rf"\b(?:{word})\W*{_COMPOUNDED}|\b{_COMPOUNDED}(?: \w+:| is)?\W*\b(?:{word})(?!\w)",
            text,
        )
    }
    words = [*_ALONE.items(), *(_OWN.items() if own else ())]
    return found | {times for times, pattern in words if re.search(pattern, text)}


def without_compounding(header: str) -> str:
    """A header such as "Spot rate (continuously compounded)", less what it says about that."""
    words = "|".join([*_TIMES.values(), *_OWN.values(), _COMPOUNDED, "effective"])
    bare = re.sub(rf"\b(?:{words})(?!\w)", " ", _plain(header))
    return re.sub(r"[^\w%‰]+", " ", bare).strip()


def kind_of(given: str | None, header: str, around: str) -> str:
    """The kind of rates in a column, from the keyword, its header and the text around it."""
    if re.search(r"discount factor|\bdf\b|\bprices?\b", _plain(header)):
        raise InputError(f'column "{header}" holds prices or discount factors, and not rates')
    own = kinds_in(header)
    if given is not None:
        if own and given not in own:
            raise InputError(f'column "{header}" holds {min(own)} rates, not kind="{given}"')
        return given
    if not own and re.search(_COUPON_BEARING, _plain(header)):
        own = {"par"}
    if other := (own or _first_kind(around)) - {"spot"}:
        sure = f'column "{header}" seems to hold' if own else "the file speaks of"
        raise InputError(f"{sure} {min(other)} rates. {KIND_HINT}")
    return "spot"


def compounding_of(given: Compounding | None, header: str, around: str) -> Compounding:
    """How often a column's rates are compounded, which is yearly only if nothing says."""
    own = _compounding_in(header, own=True)
    if given is not None:
        if own and given not in own:
            raise InputError(f'the header "{header}" contradicts compounding={given!r}')
        return given
    text = header if own else f"{header} {around}"
    said = own or _compounding_in(around)
    if not said and BANK_OF_ENGLAND.search(around):
        return "continuous"
    hedged = said - {1} and re.search(r"\b(?:not|convert(?:ed)?|from|coupons?)\b", _plain(text))
    vague = re.search(r"compound|simple", _plain(text)) or re.search(_PERIOD, _plain(header))
    if len(said) > 1 or hedged or (vague and not said):
        raise InputError(
            "the file speaks of compounding, but does not settle it for these rates. Give "
            'compounding as "continuous", or as the times a year: 1 for effective annual rates.'
        )
    return said.pop() if said else 1
