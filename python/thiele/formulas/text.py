"""Formulas as text, in the notation of product files."""

from __future__ import annotations

from thiele.formulas.expression import Cases, Expression, Steps, walk

_INFIX = {"add": (" + ", 1), "sub": (" - ", 1), "mul": (" * ", 2), "div": (" / ", 2)}
_NAMES = {"min": "minimum", "max": "maximum"}
_POWER, _ATOM = 3, 4
_LONGEST = 400


def to_text(formula: Expression) -> str:
    """The formula as a person would write it, cut short if it is very long."""
    done: dict[Expression, tuple[str, int]] = {}

    def inside(node: Expression, binding: int) -> str:
        text, own = done[node]
        return text if own >= binding else f"({text})"

    for node in walk([formula]):
        op, data, binding = node._op, node._data, _ATOM
        texts = [done[arg][0] for arg in node._args]
        if op == "const":
            text, binding = f"{data:.12g}", _ATOM if data >= 0 else 2
        elif op in ("clock", "col", "unknown", "parameter"):
            text = str(data)
        elif op in _INFIX:
            sign, binding = _INFIX[op]
            text = inside(node._args[0], binding) + sign + inside(node._args[1], binding + 1)
        elif op == "pow":
            text, binding = " ** ".join(inside(arg, _ATOM) for arg in node._args), _POWER
        elif isinstance(data, Steps):
            edges, values = texts[2 : 2 + data.count], texts[2 + data.count :]
            text = f"steps({texts[1]}, [{', '.join(edges)}], [{', '.join(values)}])"
        elif isinstance(data, Cases):
            cases = ", ".join(f'"{k}": {v}' for k, v in zip(data.labels, texts[2:], strict=True))
            text = f'by("{data.column}", {{{cases}}})'
        elif op == "bounded":
            text = data.label
        else:
            text = f"{_NAMES.get(op, op)}({', '.join(texts)})"
        done[node] = (text if len(text) <= _LONGEST else text[:_LONGEST] + "...", binding)
    return done[formula][0]
