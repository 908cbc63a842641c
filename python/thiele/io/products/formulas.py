"""The formulas and tables of a product file."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from thiele import limits
from thiele.errors import InputError, suggestion
from thiele.formulas.formula import Formula, FormulaLike, as_formula, rewrite
from thiele.formulas.functions import by, col
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Table
from thiele.io.options import FileOptions
from thiele.io.products import schema
from thiele.io.products.formula_parser import is_reserved, parse_formula
from thiele.io.products.schema import Entries, shown, validated
from thiele.io.tables.reading import read_scale, read_table
from thiele.io.tables.soa.collection import is_soa, table_path
from thiele.joint_lives import joint_life
from thiele.model import Model

# Each kind is known by the first of these keys that it has.
_INLINE: Mapping[str, tuple[type[schema.InlineTable], Callable[..., Table]]] = {
    "select": (schema.Select, Table.from_select),
    "policy_years": (schema.PolicyYears, Table.from_policy_years),
    "edges": (schema.Claims, Table.from_claims),
    "first_year": (schema.ByYears, Table.from_years),
    "q": (schema.ByAge, Table.from_q),
}
KINDS = ("table", "by", "second_life", "q", "select", "policy_years")
CONTINUOUS = "continuous"
_RESERVED = ("issue_age", "issue_year", "elapsed")
_DEEPEST = 64


class Misplaced(InputError):
    """An error that already says which key it is about."""


class Formulas:
    """Builds what the entries of one product file describe, and lists the files they name."""

    def __init__(
        self, path: Path, definitions: Entries, version: int, estimates: Entries | None = None
    ) -> None:
        self.files, self.version = [path], version
        self._estimates, self._estimated = estimates or {}, set[str]()
        self._folder, self._definitions = path.parent, definitions
        self._built: dict[str, FormulaLike] = {}
        self._open: list[str] = []
        self._place: list[str] = []
        self._depth = 0
        for name in definitions:
            with self.at("formulas", name):
                if name in _RESERVED or is_reserved(name, version):
                    raise InputError(f'"{name}" has a meaning of its own: choose another name')
                if not name.isidentifier():
                    raise InputError("a name has only letters, digits and underscores")
            self._named(name)

    @contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Work under these further keys, which any error then names."""
        outer = self._place
        self._place = [*outer, *(key if key.isidentifier() else f'"{key}"' for key in keys)]
        try:
            yield
        except Misplaced:
            raise
        except InputError as error:
            raise Misplaced(f"{'.'.join(self._place)}: {error}") from None
        finally:
            self._place = outer

    def check_format(self, what: str) -> None:
        """Refuses, in a file of format 1, what came with format 2."""
        schema.check_format(self.version, what)

    def check_keys(self, section: schema.Section, *new: str) -> None:
        """The same for those of the `new` keys that the section has."""
        for key in new:
            if key in section.model_fields_set:
                self.check_format(f'the key "{key}"')

    def _named(self, name: str) -> FormulaLike:
        if name not in self._definitions:
            return col(name)
        if name in self._open:
            cycle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(
                f"formulas cannot be defined by themselves: {cycle}. "
                f'A policy column of that name is col("{name}").'
            )
        if name not in self._built:
            outer, self._place = self._place, []
            self._open.append(name)
            try:
                self._built[name] = self.formula(self._definitions[name], "formulas", name)
            finally:
                self._place = outer
                self._open.pop()
        return self._built[name]

    def formula(self, entry: object, *keys: str) -> FormulaLike:
        """A number, a formula string, or a table of keys."""
        self._depth += 1
        try:
            with self.at(*keys):
                if self._depth > _DEEPEST:
                    raise InputError(f"formulas refer to others more than {_DEEPEST} levels deep")
                if isinstance(entry, str):
                    return self._fitted(parse_formula(entry, self._named, self.version))
                if isinstance(entry, dict):
                    return self._structured(entry)
                if isinstance(entry, bool) or not isinstance(entry, int | float):
                    raise InputError(f"a number or a formula is needed, not {shown(entry)}")
                return limits.number(entry, "the value")
        finally:
            self._depth -= 1

    def _fitted(self, formula: FormulaLike) -> FormulaLike:
        def rule(node: Formula) -> Formula | None:
            if node._op != "parameter" or (name := node._data.name) not in self._estimates:
                return None
            self._estimated.add(name)
            value, what = self._estimates[name], f'the estimate of "{name}"'
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(f"{what} must be a number, not {shown(value)}")
            return as_formula(limits.number(value, what, node._data.lower, node._data.upper))

        open_ = self._estimates and isinstance(formula, Formula)
        return rewrite(as_formula(formula), rule) if open_ else formula

    def check_estimates(self) -> None:
        """Once all is read. One that was not used is misspelt, or outlived its formula."""
        for name in (name for name in self._estimates if name not in self._estimated):
            with self.at("estimates", name):
                raise InputError("no formula has this parameter")

    def constant(self, entry: object, *keys: str) -> float:
        value = self.formula(entry, *keys)
        if not isinstance(value, float):
            with self.at(*keys):
                raise InputError(f"a plain number is needed, not {shown(entry)}")
        return value

    def _structured(self, entry: Entries) -> FormulaLike:
        if "by" in entry or "cases" in entry:
            choice = validated(schema.By, entry)
            cases = {key: self.formula(case, "cases", key) for key, case in choice.cases.items()}
            return by(choice.by, cases)
        if "second_life" in entry:
            life = validated(schema.OnSecondLife, entry)
            second = Model({("a", "b"): self.formula(life.second_life, "second_life")})
            both = joint_life(Model({("a", "b"): 0}), second, prefix=life.prefix)
            return both.transitions["a/a", "a/b"]
        if entry.get("fractional") == "balducci":
            self.check_format('fractional = "balducci"')
        shared = ("improvement", "base_year")
        section: schema.AnyTable
        if "table" in entry:
            section = validated(schema.TableFile, entry)
            table = read_table(
                self.source(section.table), **self.keywords(section, "table", "ultimate", *shared)
            )
            table = table.ultimate if section.ultimate else table
        else:
            kind = next((key for key in _INLINE if key in entry), None)
            if kind is None:
                raise unknown_kind(entry, KINDS, schema.keys_of(schema.TableFile))
            section = validated(_INLINE[kind][0], entry)
            keywords = section.stated(*shared)
            if "edges" in keywords:
                keywords["edges"] = [self.constant(edge, "edges") for edge in keywords["edges"]]
            table = _INLINE[kind][1](**keywords)
        if section.improvement is None and section.base_year is None:
            return table
        if section.improvement is None or section.base_year is None:
            raise InputError('"improvement" and "base_year" must be given together')
        with self.at("improvement"):
            return table.improved(self._scale(section.improvement), section.base_year)

    def _scale(self, entry: object) -> Scale:
        if isinstance(entry, str):
            return read_scale(self.source(entry))
        if isinstance(entry, dict) and "scale" in entry:
            file = validated(schema.ScaleFile, entry)
            return read_scale(self.source(file.scale), **self.keywords(file, "scale"))
        return Scale(**validated(schema.InlineScale, entry).stated())

    def frequency(self, entry: object) -> int | Formula | None:
        """Times a year: a whole number, "continuous", or a formula in columns."""
        if type(entry) is int:
            return entry
        if isinstance(entry, str | dict) and self.version == 1:
            self.check_format(f'"frequency" must be a valid integer, not {shown(entry)}. A formula')
        if not isinstance(entry, str | dict):
            raise InputError(f'"frequency" must be a valid integer, not {shown(entry)}')
        return None if entry == CONTINUOUS else as_formula(self.formula(entry, "frequency"))

    def source(self, name: str) -> str | Path:
        """A file that the product names, from the product's folder."""
        source = name if is_soa(name) else self._folder / name.replace("\\", "/")
        self.files.append(table_path(source))
        return source

    def keywords(self, section: schema.Section, *without: str) -> dict[str, Any]:
        keywords = section.stated(*without)
        if "options" in keywords:
            with self.at("options"):
                stated = validated(schema.Options, keywords["options"]).stated()
                keywords["options"] = FileOptions(**stated)
        return keywords


def unknown_kind(entry: Entries, kinds: tuple[str, ...], others: list[str]) -> InputError:
    """The error for a table of keys that does not say what it is."""
    needed = f"one of the keys {', '.join(kinds)} is needed"
    for key in entry:
        if key not in others and (hint := suggestion(key, kinds)).endswith("?"):
            return InputError(f'unknown key "{key}". {hint}')
    return InputError(needed)
