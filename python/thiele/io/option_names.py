"""How messages name an option, so that they serve Python, product files and the command line."""

from __future__ import annotations


def option(name: str) -> str:
    return f"the option {name} (--{name.replace('_', '-')})"


def column_option(name: str, header: str = "HEADER") -> str:
    return f'columns = {{"{name}": "{header}"}} (--column "{name}={header}")'


def unit_option(name: str, unit: str) -> str:
    return f'units = {{"{name}": "{unit}"}} (--unit {name}={unit})'
