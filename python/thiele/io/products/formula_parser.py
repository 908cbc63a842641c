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
from thiele.formulas import functions, parameters, probabilities, splines
from thiele.formulas.expression import label_text
from thiele.formulas.formula import CLOCKS, UNKNOWNS, Formula, FormulaLike
from thiele.io.products.schema import FORMAT, check_format

_NAMES: Mapping[str, Formula] = {name: getattr(functions, name) for name in (*CLOCKS, *UNKNOWNS)}
_FUNCTIONS: Mapping[str, Callable[..., Any]] = {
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
        probabilities.probability,
        probabilities.force,
        probabilities.decrements,
        parameters.parameter,
        splines.spline,
    )
}
_SINCE = dict.fromkeys(
    ("pricing_reserve", "probability", "force", "decrements", "parameter", "spline"), 2
)
"""The format that brought a word in. In an earlier one it is a column or a formula."""
_OPERATORS: Mapping[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_MAPPINGS = {
    "cases": '{"M": 1.2, "F": 1}',
    "probabilities": '{"dead": 0.01, "lapsed": 0.05}',
}
_TOO_DEEP = f"the formula is nested more than {limits.FORMULA_DEPTH} levels deep"


def is_reserved(name: str, version: int) -> bool:
    """Whether a named formula could not be called so. Format 1 let one be named like a function."""
    taken = name in _NAMES or (version > 1 and name in _FUNCTIONS)
    return taken and version >= _SINCE.get(name, 1)


def parse_formula(
    text: str, resolve: Callable[[str], FormulaLike] = functions.col, version: int = FORMAT
) -> FormulaLike:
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
        return _Reader(source, resolve, version).value(tree.elts[0], 1)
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
    def __init__(self, source: str, resolve: Callable[[str], FormulaLike], version: int) -> None:
        self._source, self._resolve, self._version = source, resolve, version
        self._functions = [name for name in _FUNCTIONS if version >= _SINCE.get(name, 1)]

    def _quoted(self, node: ast.expr) -> str:
        return f'"{_short(ast.get_source_segment(self._source, node) or "")}"'

    def value(self, node: ast.expr, depth: int) -> FormulaLike:
        if depth > limits.FORMULA_DEPTH:
            raise InputError(_TOO_DEEP)
        match node:
            case ast.Constant(value=int() | float() as number):
                return limits.number(number, "a number in a formula")
            case ast.Name(id=name):
                return self._name(name)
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
            case ast.Subscript(
                value=ast.Call(func=ast.Name(id="decrements")) as call,
                slice=ast.Constant(value=str() as name),
            ):
                forces: dict[str, Formula] = self._call("decrements", call, depth + 1)
                check_choice("decrement", name, forces)
                return forces[name]
            case ast.Call(func=ast.Name(id=name)):
                result = self._call(name, node, depth + 1)
                if not isinstance(result, Formula):
                    raise InputError(
                        f'{name} gives several forces: pick one, as in {name}(...)["dead"]'
                    )
                return result
        raise InputError(
            f"{self._quoted(node)} is not allowed: a formula has numbers, names, + - * / ** "
            f"and the functions {', '.join(self._functions)}"
        )

    def _name(self, name: str) -> FormulaLike:
        if self._version < _SINCE.get(name, 1):
            return self._resolve(name)
        if name in _FUNCTIONS:
            raise InputError(f'{name} is a function. A column of that name is col("{name}").')
        return _NAMES[name] if name in _NAMES else self._resolve(name)

    def _call(self, name: str, node: ast.Call, depth: int) -> Any:
        if name in _FUNCTIONS:
            check_format(self._version, f"the function {name}", _SINCE.get(name, 1))
        check_choice("function", name, self._functions)
        signature = inspect.signature(_FUNCTIONS[name])
        keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
        try:
            if len(keywords) < len(node.keywords):
                raise TypeError
            bound = signature.bind(*node.args, **keywords).arguments
        except TypeError:
            usage = f"{name}({', '.join(signature.parameters)})"
            raise InputError(f"{self._quoted(node)} does not fit {usage}") from None
        return _FUNCTIONS[name](**{k: self._argument(name, k, v, depth) for k, v in bound.items()})

    def _argument(self, function: str, parameter: str, node: ast.expr, depth: int) -> object:
        listed = isinstance(node, ast.List | ast.Tuple)
        if parameter == "name" or ((function, parameter) == ("spline", "values") and not listed):
            if not isinstance(node, ast.Constant) or not isinstance(node.value, str):
                whose = "parameter" if function in ("parameter", "spline") else "column"
                raise InputError(f"a {whose}'s name goes in quotes: {self._quoted(node)}")
            return node.value
        if parameter in ("edges", "knots", "values"):
            if not isinstance(node, ast.List | ast.Tuple):
                raise InputError(f"the {parameter} of {function} must be a list, as in [0, 1]")
            return [self.value(item, depth) for item in node.elts]
        if parameter in _MAPPINGS:
            example = _MAPPINGS[parameter]
            if not isinstance(node, ast.Dict):
                raise InputError(f"the {parameter} of {function} must be written as in {example}")
            labels = [label_text(self._label(key, function)) for key in node.keys]
            if len(set(labels)) < len(labels):
                raise InputError(f"{function} has the same label twice")
            return {k: self.value(v, depth) for k, v in zip(labels, node.values, strict=True)}
        return self.value(node, depth)

    def _label(self, node: ast.expr | None, function: str) -> object:
        match node:
            case ast.Constant(value=str() | bool() as label):
                return label
            case ast.Constant() | ast.UnaryOp(operand=ast.Constant()):
                return self.value(node, 1)
        raise InputError(f"a label of {function} must be a number, or text in quotes")
