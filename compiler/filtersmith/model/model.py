"""The object that a spec fills in."""

import numbers
from typing import Any, Literal, TypeVar

import sympy

from filtersmith.errors import Location, counted
from filtersmith.model.declarations import (
    Declaration,
    Equation,
    Estimate,
    Input,
    Noise,
    Parameter,
    Sensor,
    State,
    Variable,
)
from filtersmith.model.values import (
    as_covariance,
    as_scalar,
    as_vector,
    exact,
    is_scalar,
    mistake,
)

MAX_SIZE = 2500
MAX_NAME_LENGTH = 200

D = TypeVar("D", bound=Declaration)


class Model:
    """A linear model, written as equations. `dt` is the time between rows of data.

    A declaration returns a sympy symbol. With a `size` it returns a column, whose members are
    named `x_0`, `x_1`, and so on. Values, variances and priors may be expressions in parameters.
    A variance is a scalar (times the identity), a list (the diagonal) or a matrix.
    """

    def __init__(self, name: str, dt: Any) -> None:
        self.name = _checked_name(name)
        self.dt = exact(as_scalar(dt, "dt"))
        if not (self.dt.is_number and self.dt.is_positive):
            raise mistake(f"dt is {dt}, but the time between rows must be a positive number.")
        self._where = Location.of_caller()
        self._declarations: list[Declaration] = []
        self._equations: list[Equation] = []
        self._owners: dict[str, Declaration] = {}

    def __repr__(self) -> str:
        counts = [
            counted(len(self._symbols(kind)), kind.__name__.lower())
            for kind in (State, Input, Noise, Sensor)
        ]
        return f"<Model {self.name!r}: {', '.join(counts)}>"

    def parameter(
        self, name: str, value: Any, within: tuple[Any, Any] | None = None, tunable: bool = False
    ) -> sympy.Symbol:
        """A constant that stays a symbol in the matrices.

        `within` is its open domain (low, high), where None leaves an end open. A `tunable`
        parameter stays a variable in the generated code.
        """
        symbols = _symbols(name, None)
        value = exact(as_scalar(value, f"the value of {name}"))
        domain = _domain(name, within)
        self._add(Parameter(name, symbols, Location.of_caller(), value, domain, bool(tunable)))
        return symbols[0]

    def state(
        self, name: str, size: int | None = None, initial: Any = 0, variance: Any = None
    ) -> Any:
        """A state, with its mean and variance on the first row, before that row's measurement.

        Without a variance the start is unknown, and the first measurements fix it.
        """
        symbols = _symbols(name, size)
        mean = as_vector(initial, f"the initial value of {name}", len(symbols))
        if variance is not None:
            variance = as_covariance(variance, f"the variance of {name}", len(symbols))
        self._add(State(name, symbols, Location.of_caller(), tuple(map(exact, mean)), variance))
        return _handle(symbols, size)

    def input(
        self,
        name: str,
        size: int | None = None,
        hold: Literal["zero", "linear"] = "zero",
        signal: Any = None,
    ) -> Any:
        """A known input: a column of the data.

        Between the rows of a continuous model it stays constant, or with `hold="linear"` moves
        in a straight line. `signal`, an expression in `fs.t`, serves in simulation and where the
        data has no such column.
        """
        symbols = _symbols(name, size)
        if hold not in ("zero", "linear"):
            raise mistake(f'The hold of {name} is {hold!r}. Use "zero" or "linear".')
        signals = _signals(name, signal, len(symbols))
        self._add(Input(name, symbols, Location.of_caller(), hold, signals))
        return _handle(symbols, size)

    def noise(self, name: str, size: int | None = None, *, variance: Any) -> Any:
        """White noise of zero mean.

        `variance` is a spectral density where the noise drives a rate, and a variance per sample
        elsewhere. A noise in both a difference equation and a measurement correlates them.
        """
        symbols = _symbols(name, size)
        covariance = as_covariance(variance, f"the variance of {name}", len(symbols))
        self._add(Noise(name, symbols, Location.of_caller(), covariance))
        return _handle(symbols, size)

    def variable(self, name: str, size: int | None = None) -> Any:
        """An algebraic variable. It needs an equation, and the compiler eliminates it."""
        symbols = _symbols(name, size)
        self._add(Variable(name, symbols, Location.of_caller()))
        return _handle(symbols, size)

    def equation(self, lhs: Any, rhs: Any) -> None:
        """States that lhs = rhs, for scalars or columns. It need not be solved for anything.

        Both sides are linear in the signals, and may hold constant terms. Opposite a column, a
        side that holds no signal, such as 0, stands for every row.
        """
        left, right = as_vector(lhs, "the left side"), as_vector(rhs, "the right side")
        if is_scalar(rhs) and self._is_constant(right[0]):
            right *= len(left)
        elif is_scalar(lhs) and self._is_constant(left[0]):
            left *= len(right)
        if len(left) != len(right):
            raise mistake(
                f"The left side has shape {len(left)}×1, and the right side {len(right)}×1.\n"
                "Give both sides the same number of rows."
            )
        self._equations.append(Equation(left, right, Location.of_caller()))

    def measure(self, name: str, expr: Any) -> None:
        """A sensor, or a column of sensors. Its noise is a term of `expr`."""
        self._add(Sensor(name, *_readout(name, expr)))

    def estimate(self, name: str, expr: Any) -> None:
        """A wanted output of the filter. With none declared, the filter puts out every state."""
        estimate = Estimate(name, *_readout(name, expr))
        # An estimate that is a signal itself may bear that signal's name, once.
        if estimate.symbols == estimate.expressions:
            for key in _names(estimate):
                if isinstance(self._owners.get(key), State | Variable):
                    del self._owners[key]
        self._add(estimate)

    def _add(self, declaration: Declaration) -> None:
        for name in _names(declaration):
            if earlier := self._owners.get(name):
                raise mistake(
                    f"The name {name} is repeated: the {type(earlier).__name__.lower()} "
                    f"{earlier.name} at {earlier.where} already has it.\nRename one of them."
                )
        kind = type(declaration)
        if len(declaration.symbols) + len(self._symbols(kind)) > MAX_SIZE:
            raise mistake(_too_large(declaration.name))
        self._owners.update(dict.fromkeys(_names(declaration), declaration))
        self._declarations.append(declaration)

    def _declared(self, kind: type[D]) -> list[D]:
        return [each for each in self._declarations if isinstance(each, kind)]

    def _symbols(self, kind: type[Declaration]) -> list[sympy.Symbol]:
        return [symbol for each in self._declared(kind) for symbol in each.symbols]

    def _is_constant(self, expr: sympy.Expr) -> bool:
        return all(isinstance(self._owners.get(s.name), Parameter) for s in expr.free_symbols)


def _checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip() or len(name) > MAX_NAME_LENGTH:
        raise mistake(
            f"A name must be text of 1 to {MAX_NAME_LENGTH} characters, not {name!r:.60}."
        )
    if any(c == "\0" or "\ud800" <= c <= "\udfff" for c in name):
        raise mistake(f"The name {name!r} cannot be stored in a text file. Choose another.")
    return name


def _symbols(name: str, size: Any) -> tuple[sympy.Symbol, ...]:
    _checked_name(name)
    if size is None:
        return (sympy.Symbol(name),)
    if isinstance(size, bool) or not isinstance(size, numbers.Integral) or size < 1:
        raise mistake(
            f"The size of {name} is {size!r}, but must be a whole number above 0.\n"
            "Leave it out for a scalar, and pass the other arguments by name."
        )
    if int(size) > MAX_SIZE:
        raise mistake(_too_large(name))
    return tuple(sympy.Symbol(f"{name}_{i}") for i in range(int(size)))


def _too_large(name: str) -> str:
    return (
        f"With {name} the model is past the limit of {MAX_SIZE:,} for each kind of signal.\n"
        "Use a coarser model, or split it."
    )


def _names(declaration: Declaration) -> list[str]:
    return list(dict.fromkeys([declaration.name, *(s.name for s in declaration.symbols)]))


def _handle(symbols: tuple[sympy.Symbol, ...], size: int | None) -> Any:
    return symbols[0] if size is None else sympy.ImmutableMatrix(symbols)


def _signals(name: str, signal: Any, size: int) -> tuple[sympy.Expr | None, ...]:
    return (None,) * size if signal is None else as_vector(signal, f"the signal of {name}", size)


def _readout(
    name: str, expr: Any
) -> tuple[tuple[sympy.Symbol, ...], Location | None, tuple[sympy.Expr, ...]]:
    rows = as_vector(expr, f"the expression for {name}")
    return _symbols(name, None if is_scalar(expr) else len(rows)), Location.of_caller(), rows


def _domain(name: str, within: Any) -> tuple[sympy.Expr, sympy.Expr]:
    if within is None:
        within = (None, None)
    if is_scalar(within) or len(within) != 2:
        raise mistake(f"The domain of {name} is {within!r}. Write within=(low, high).")
    low, high = (
        unbounded if end is None else exact(as_scalar(end, f"an end of the domain of {name}"))
        for end, unbounded in zip(within, (-sympy.oo, sympy.oo), strict=True)
    )
    if not (low.is_comparable and high.is_comparable and low < high):
        raise mistake(f"The domain of {name} is {within!r}. Give two numbers, the lower first.")
    return low, high
