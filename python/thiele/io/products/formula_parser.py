"""Formula strings. Python's parser makes a tree of the text, and nothing in it is ever run."""

from __future__ import annotations

import ast
import inspect
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.formulas import functions
from thiele.formulas.expression import label_text
from thiele.formulas.formula import CLOCKS, Formula, FormulaLike

NAMES: Mapping[str, Formula] = {
    name: getattr(functions, name) for name in (*CLOCKS, "premium", "reserve")
}
_FUNCTIONS: Mapping[str, Callable[..., Formula]] = {
    function.__name__: function
    for function in (
        functions.exp,
        functions.log,
        functions.floor,
        functions.minimum,
        functions.maximum,
        functions.steps,
        functions.by,
        functions.col,
        functions.gompertz,
        functions.makeham,
    )
}
_OPERATORS: Mapping[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_TOO_DEEP = f"the formula is nested more than {limits.FORMULA_DEPTH} levels deep"


def parse_formula(text: str, resolve: Callable[[str], FormulaLike] = functions.col) -> FormulaLike:
    """The formula that the text stands for. `resolve` gives each name that is not built in."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"the formula is longer than {limits.FORMULA_CHARACTERS:,} characters")
    # Brackets let the formula run over several lines.
    source = "[" + text.replace("\u00a0", " ").replace("−", "-") + "\n]"
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise InputError(_unreadable(text, error)) from None
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    if not isinstance(tree, ast.List) or len(tree.elts) != 1:
        hint = " Write decimals with a point." if "," in text else ""
        raise InputError(f'"{_short(text)}" is not one formula.{hint}')
    try:
        return _Reader(source, resolve).value(tree.elts[0], 1)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None


def _short(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."


def _unreadable(text: str, error: Exception) -> str:
    if "too many nested" in str(error):
        return _TOO_DEEP
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        return f'the brackets in "{_short(text)}" do not pair up'
    if "leading zeros" in str(error) and "," in text:
        return f'"{_short(text)}" cannot be read as a formula. Write decimals with a point.'
    offset = getattr(error, "offset", None)
    near = f" near character {offset - 1}" if offset and getattr(error, "lineno", 0) == 1 else ""
    hint = "Write 5% as 0.05." if "%" in text else 'A column with an odd name is col("its name").'
    return f'"{_short(text)}" cannot be read as a formula{near}. {hint}'


class _Reader:
    def __init__(self, source: str, resolve: Callable[[str], FormulaLike]) -> None:
        self._source, self._resolve = source, resolve

    def _quoted(self, node: ast.expr) -> str:
        return f'"{_short(ast.get_source_segment(self._source, node) or "")}"'

    def value(self, node: ast.expr, depth: int) -> FormulaLike:
        if depth > limits.FORMULA_DEPTH:
            raise InputError(_TOO_DEEP)
        match node:
            case ast.Constant(value=int() | float() as number):
                return limits.number(number, "a number in a formula")
            case ast.Name(id=name):
                if name in _FUNCTIONS:
                    raise InputError(
                        f'{name} is a function. A column of that name is col("{name}").'
                    )
                return NAMES[name] if name in NAMES else self._resolve(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                operand = self.value(node.operand, depth + 1)
                return -operand if isinstance(node.op, ast.USub) else operand
            case ast.BinOp() if type(node.op) in _OPERATORS:
                left, right = self.value(node.left, depth + 1), self.value(node.right, depth + 1)
                try:
                    result = _OPERATORS[type(node.op)](left, right)
                    return result if isinstance(result, Formula) else limits.number(result, "")
                except (ArithmeticError, InputError):
                    raise InputError(f"{self._quoted(node)} is not a finite number") from None
            case ast.BinOp(op=ast.BitXor()):
                raise InputError(f"{self._quoted(node)}: write a power with **, not ^")
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node, depth + 1)
        raise InputError(
            f"{self._quoted(node)} is not allowed: a formula has numbers, names, + - * / ** "
            f"and the functions {', '.join(_FUNCTIONS)}"
        )

    def _call(self, name: str, node: ast.Call, depth: int) -> Formula:
        check_choice("function", name, _FUNCTIONS)
        signature = inspect.signature(_FUNCTIONS[name])
        keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
        try:
            if len(keywords) < len(node.keywords):
                raise TypeError
            bound = signature.bind(*node.args, **keywords).arguments
        except TypeError:
            usage = f"{name}({', '.join(signature.parameters)})"
            raise InputError(f"{self._quoted(node)} does not fit {usage}") from None
        return _FUNCTIONS[name](**{k: self._argument(k, v, depth) for k, v in bound.items()})

    def _argument(self, parameter: str, node: ast.expr, depth: int) -> object:
        if parameter == "name":
            if not isinstance(node, ast.Constant) or not isinstance(node.value, str):
                raise InputError(f"a column's name goes in quotes: {self._quoted(node)}")
            return node.value
        if parameter in ("edges", "values"):
            if not isinstance(node, ast.List | ast.Tuple):
                raise InputError(f"the {parameter} of steps must be a list, as in [0, 1]")
            return [self.value(item, depth) for item in node.elts]
        if parameter == "cases":
            if not isinstance(node, ast.Dict):
                raise InputError('the cases of by must be written as in {"M": 1.2, "F": 1}')
            labels = [label_text(self._label(key)) for key in node.keys]
            if len(set(labels)) < len(labels):
                raise InputError("by has the same label twice")
            return {k: self.value(v, depth) for k, v in zip(labels, node.values, strict=True)}
        return self.value(node, depth)

    def _label(self, node: ast.expr | None) -> object:
        match node:
            case ast.Constant(value=str() | bool() as label):
                return label
            case ast.Constant() | ast.UnaryOp(operand=ast.Constant()):
                return self.value(node, 1)
        raise InputError("a label of by must be a number, or text in quotes")
