"""The text that stands in for a workbook's cell which is not empty, and yet has no value.

It is no number, date or label, so it is a fault only where something reads it.
"""

from __future__ import annotations

import re

UNCALCULATED, MERGED = "#UNCALCULATED", "#MERGED"
ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
ERRORS[42] = "#N/A"
ERROR = "#ERROR"

_NEWER = "#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!"
_ANY_ERROR = "|".join(text.replace("?", r"\?") for text in (ERROR, *ERRORS.values(), *_NEWER))
PATTERN = f"^(?:({UNCALCULATED}|{MERGED}) ([A-Z]+[0-9]+)|{_ANY_ERROR})$"


def explained(text: str | None) -> str | None:
    """What is wrong with the cell, if this text is a mark."""
    found = re.match(PATTERN, text or "")
    if found is None:
        return None
    if found[1] == UNCALCULATED:
        return (
            f"cell {found[2]} has a formula that has not been calculated. Open the workbook in a "
            "spreadsheet, recalculate all of it, and save it."
        )
    if found[1] == MERGED:
        return f"cell {found[2]} is merged into another. Unmerge it, and give it its own value."
    return f'the cell holds the error "{text}"'
