"""Headers that plausibly mean a column which would otherwise take its default."""

from __future__ import annotations

import difflib
import functools
import re

from thiele.io.text.cells import fold

_UNIT = re.compile(r"(?:[(\[].*[)\]]|years?|yrs|months?|days|[$€£¥]|usd|eur|gbp)$")
_OTHER_WORDS = frozenset({"county", "court", "mount", "estate", "stage", "stake", "issuedate"})

_MONTHS, _DAYS = "months?|mths?|mnths?|mons?|mos?", "days?"
_TIME = f"(?:in)?(?:{_MONTHS}|{_DAYS}|years?|yrs?|weeks?|wks?|quarters?|[ymd])"
_OWN = "(?:policy|pol|contract|current|curr|cur)*"
_POLICIES = "(?:policies|pols|contracts|lives|members)"
_IN_FORCE = "(?:inforce|if)"
_DURATION = f"{_OWN}(?:curtate|exact)?dur(?:ation)?{_IN_FORCE}?(?:{_TIME})?"
_SPAN = f"(?:time|{_TIME})"
_BEGINNING = "(?:issued?|inception|commencement|start|entry|effective)"
_KIND = "(?:annual|annualised|annualized|yearly|monthly|quarterly|modal|single|regular|gross|net)"
_MEANINGS = {
    "elapsed": f"{_DURATION}|{_OWN}{_SPAN}?(?:elapsed|{_SPAN}{_IN_FORCE}|sinceissue)(?:time)?"
    f"(?:{_TIME})?|inforce{_TIME}|pol(?:icy)?(?:year|yr|month|mth|age)s?",
    "duration": f"(?:current|state|claim|sick(?:ness)?|disability)?dur(?:ation)?(?:{_TIME})?"
    f"|(?:{_SPAN}|duration)(?:instate|onclaim|sick|disabled)",
    "count": f"(?:{_OWN}|{_POLICIES}|life|inforce)(?:counts?|cnt)"
    f"|(?:n|no|nr|nb|num|number|count|init)?(?:of)?{_POLICIES}{_IN_FORCE}?(?:init)?"
    "|(?:n|no|num|number|count)(?:of)?(?:policy|pol)",
    "premium": f"(?:policy|pol|contract|current|{_KIND}|office|level|total|ann)*prem(?:iums?)?"
    f"(?:{_KIND}|amount|amt|level|charged|pp|p[am]|per(?:year|annum|month|policy))*"
    "(?:usd|eur|gbp|chf)?",
    "state": f"{_OWN}(?:health|claim)?(?:state|status)(?:code|now)?",
    "issue_state": f"(?:{_BEGINNING}|initial)(?:state|status)|(?:state|status)at{_BEGINNING}",
    "issue_date": f"{_OWN}(?:{_BEGINNING}(?:date|dt|on)|date(?:of)?{_BEGINNING})",
}
_SPELLINGS = {"months": (_MONTHS, ("months", "mth", "mths")), "days": (_DAYS, ("days",))}
_LONGEST = 60


@functools.lru_cache(maxsize=4096)
def resembles(header: str, name: str) -> bool:
    """Whether a header is a slip away from the name, has it with a unit, or is a usual term."""
    a, b = fold(header), fold(name)
    if _UNIT.sub("", a) == b:
        return True
    if len(a) > _LONGEST or a in _OTHER_WORDS:
        return False
    words = re.sub(r"[(\[].*[)\]]$|\W", "", a.replace("#", "no"))
    if re.fullmatch(_MEANINGS[name], words):
        return True
    edits = difflib.SequenceMatcher(None, a, b).get_opcodes()
    slips = sum(max(i2 - i1, j2 - j1) for kind, i1, i2, j1, j2 in edits if kind != "equal")
    return slips <= 1 or (slips == 2 and sorted(a) == sorted(b))


@functools.lru_cache(maxsize=4096)
def unit_named(header: str) -> str | None:
    """The unit of time other than years that a header speaks of, if any."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", header)
    for unit, (word, ending) in _SPELLINGS.items():
        lettered = len(words) > 1 and words[-1].lower() == unit[0]
        named = any(re.fullmatch(word, text.lower()) for text in words)
        if lettered or named or fold(header).endswith(ending):
            return unit
    return None
