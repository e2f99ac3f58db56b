"""The operators that may stand in an equation, and the symbol for time."""

from typing import Any

import sympy

from filtersmith.model.values import as_matrix, is_scalar


class Time(sympy.Symbol):
    """A class of its own, so that a user's symbol named `t` stays distinct from `fs.t`."""


t = Time("t")


class Advance(sympy.Function):
    """What a model's equations give for each state: its next value, or its rate."""

    nargs = 1
    word: str

    def _sympystr(self, printer: Any) -> str:
        return f"{self.word}({printer._print(self.args[0])})"


class Next(Advance):
    word = "next"


class Rate(Advance):
    word = "rate"


def next(x: Any) -> Any:
    """The value of `x` one row later, x[k+1]. It makes the model discrete.

    `x` is a state, a column of states, or an expression that is linear in them.
    """
    return _apply(Next, x)


def rate(x: Any) -> Any:
    """The derivative dx/dt. It makes the model continuous.

    `x` is a state, a column of states, or an expression that is linear in them.
    """
    return _apply(Rate, x)


def _apply(operator: type[Advance], x: Any) -> Any:
    result = as_matrix(x, f"the argument of fs.{operator.word}").applyfunc(operator)
    return result[0] if is_scalar(x) else result
