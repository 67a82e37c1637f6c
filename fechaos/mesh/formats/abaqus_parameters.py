"""The values that *PARAMETER defines in an Abaqus deck, and that stand in its lines as <name>."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any

from fechaos.support.errors import MeshError

_LARGEST = 1e100  # keeps repeated products of whole numbers from growing without bound


def _divide(top: float, bottom: float) -> float:
    if isinstance(top, int) and isinstance(bottom, int) and top % bottom:
        raise ValueError("whether this is rounded down depends on the version of Abaqus")
    return top / bottom


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: _divide, ast.Pow: math.pow,
    ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., Any]] = {"abs": abs, "int": int, "float": float, "min": min, "max": max}
_FUNCTIONS |= {
    name: getattr(math, name)
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sqrt", "exp", "log", "log10", "pow")
}


class Parameters:
    """A definition that is not plain arithmetic does no harm unless the mesh uses it."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {"pi": math.pi}

    def define(self, text: str) -> None:
        for name, expression in re.findall(r"(?m)(?:^|;)[ \t]*(\w+)[ \t]*=([^;\n]*)", text.replace("\\\n", "")):
            try:
                self._values[name] = self._value(ast.parse(expression.strip(), mode="eval").body)
            except (SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
                self._values.pop(name, None)

    def filled(self, text: str) -> str:
        """`text` with the value of each <name>."""
        return re.sub(r"<(\w+)>", lambda match: self._spelled(match[1]), text)

    def _spelled(self, name: str) -> str:
        if name not in self._values:
            raise MeshError(
                f"its mesh uses the parameter <{name}>, which no *PARAMETER defines by plain arithmetic on real "
                "numbers. Write the value in its place, or load the .pes file that Abaqus makes of the deck."
            )
        return str(self._values[name]).removesuffix(".0")

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str() as text):
                return text
            case ast.Name(id=name):
                return self._values[name]
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](self._number(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return _OPERATORS[type(sign)](self._number(left), self._number(right))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return _FUNCTIONS[name](*map(self._number, arguments))
        raise ValueError("not arithmetic")

    def _number(self, node: ast.expr) -> Any:
        if not abs(value := self._value(node)) < _LARGEST:
            raise OverflowError
        return value
