"""The object that a spec fills in."""

import numbers
from typing import Any, Literal, TypeVar

import sympy

from filtersmith.errors import Location, counted
from filtersmith.model import operators
from filtersmith.model.compartments import net_flows
from filtersmith.model.declarations import (
    Axis,
    Block,
    Declaration,
    Equation,
    Estimate,
    Field,
    Input,
    Noise,
    Parameter,
    Perturbation,
    Sensor,
    State,
    Unknown,
    Variable,
)
from filtersmith.model.fields import checked_cells
from filtersmith.model.transfer import realise
from filtersmith.model.values import (
    as_covariance,
    as_matrix,
    as_scalar,
    as_vector,
    exact,
    is_scalar,
    mistake,
    shape_text,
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
        self._blocks: list[Block] = []
        self._owners: dict[str, Declaration] = {}

    def __repr__(self) -> str:
        counts = [
            counted(len(self._symbols(kind)), kind.__name__.lower())
            for kind in (State, Field, Input, Noise, Sensor)
            if kind is not Field or self._symbols(kind)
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

    def uncertain(self, name: str, low: Any, high: Any) -> sympy.Symbol:
        """A constant that is known only to lie from `low` to `high`. Nominally it is the middle."""
        symbols, where = _symbols(name, None), Location.of_caller()
        low, high = (exact(as_scalar(end, f"an end of {name}")) for end in (low, high))
        anywhere = _domain(name, None)
        self._add(Parameter(name, symbols, where, (low + high) / 2, anywhere, False, (low, high)))
        return symbols[0]

    def perturbation(self, name: str, shape: tuple[int, int], norm: Any) -> Any:
        """A matrix that may vary in time, with a 2-norm of at most `norm`. Nominally it is zero."""
        if is_scalar(shape) or len(shape) != 2 or None in shape:
            raise mistake(f"The shape of {name} is {shape!r}. Write shape=(rows, columns).")
        rows = _symbols(name, shape[0])
        if len(rows) * len(_symbols(name, shape[1])) > MAX_SIZE:
            raise mistake(_too_large(name))
        symbols = tuple(symbol for row in rows for symbol in _symbols(row.name, shape[1]))
        norm = exact(as_scalar(norm, f"the norm of {name}"))
        self._add(Perturbation(name, symbols, Location.of_caller(), (shape[0], shape[1]), norm))
        return sympy.ImmutableMatrix(*shape, symbols)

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
        hold: Literal["zero", "linear"] | None = None,
        signal: Any = None,
    ) -> Any:
        """A known input: a column of the data.

        Between the rows of a continuous model it stays constant, or with `hold="linear"` moves
        in a straight line, as one at the end of a wave does unless `hold="zero"`. `signal`, an
        expression in `fs.t`, serves in simulation and where the data has no such column.
        """
        symbols = _symbols(name, size)
        if hold not in ("zero", "linear", None):
            raise mistake(f'The hold of {name} is {hold!r}. Use "zero" or "linear".')
        signals = _optional(f"the signal of {name}", signal, len(symbols))
        self._add(Input(name, symbols, Location.of_caller(), hold, signals))
        return _handle(symbols, size)

    def unknown_input(
        self, name: str, size: int | None = None, drift: Any = None, signal: Any = None
    ) -> Any:
        """An input that nobody measures. The filter puts out its estimate.

        It is arbitrary, or with `drift` a random walk of that standard deviation per √time.
        `signal`, an expression in `fs.t`, serves in simulation only.
        """
        symbols = _symbols(name, size)
        drifts = _optional(f"the drift of {name}", drift, len(symbols))
        signals = _optional(f"the signal of {name}", signal, len(symbols))
        self._add(Unknown(name, symbols, Location.of_caller(), drifts, signals))
        return _handle(symbols, size)

    def noise(
        self, name: str, size: int | None = None, *, variance: Any, tolerance: Any = 0
    ) -> Any:
        """White noise of zero mean.

        `variance` is a spectral density where the noise drives a rate, and a variance per sample
        elsewhere. A noise in both a difference equation and a measurement correlates them.
        The true covariance may be off by up to `tolerance` in the 2-norm.
        """
        symbols = _symbols(name, size)
        covariance = as_covariance(variance, f"the variance of {name}", len(symbols))
        tolerance = exact(as_scalar(tolerance, f"the tolerance of {name}"))
        self._add(Noise(name, symbols, Location.of_caller(), covariance, tolerance))
        return _handle(symbols, size)

    def variable(self, name: str, size: int | None = None) -> Any:
        """An algebraic variable. It needs an equation, and the compiler eliminates it."""
        symbols = _symbols(name, size)
        self._add(Variable(name, symbols, Location.of_caller()))
        return _handle(symbols, size)

    def axis(self, name: str, length: Any, cells: int, scheme: str = "staggered") -> sympy.Symbol:
        """A line from 0 to `length`, cut into equal cells. The symbol is the position on it.

        `scheme="centered"` takes centred differences in space and time, which are unstable.
        """
        symbols, length = _symbols(name, None), exact(as_scalar(length, f"the length of {name}"))
        cells = checked_cells(name, cells, scheme)
        self._add(Axis(name, symbols, Location.of_caller(), length, cells, scheme))
        return symbols[0]

    def field(self, name: str, axis: Any, initial: Any = 0, variance: Any = 0) -> sympy.Symbol:
        """A function of time and of the position on an axis. By default it starts at rest.

        `initial` and `variance`, its prior at each point, may be expressions in the position.
        """
        along = next((each for each in self._declared(Axis) if each.symbols == (axis,)), None)
        if along is None:
            raise mistake(f"{name} needs an axis, not {axis!r:.60}.\nUse what model.axis returns.")
        if along.cells + sum(each.axis.cells for each in self._declared(Field)) > MAX_SIZE:
            raise mistake(_too_large(name))
        prior = (exact(as_scalar(each, f"the prior of {name}")) for each in (initial, variance))
        self._add(Field(name, symbols := _symbols(name, None), Location.of_caller(), along, *prior))
        return symbols[0]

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

    def compartments(
        self,
        name: str,
        size: int,
        *,
        exchange: Any = 0,
        transfer: Any = 0,
        loss: Any = 0,
        inflow: Any = 0,
        capacity: Any = 1,
        continuous: bool = False,
        initial: Any = 0,
        variance: Any = None,
    ) -> Any:
        """A column of states with their equations: a chain or a network of compartments.

            capacity_i · change of x_i = inflow_i − loss_i x_i + what arrives − what leaves

        The change is dx/dt if `continuous`, and otherwise x[k+1] − x[k]. Along a link (i, j),
        `exchange` carries its rate times x_i − x_j, and `transfer` its rate times x_i. Each is
        one rate or a list for the links of a chain, or a dictionary {(i, j): rate} for a network.
        `loss`, `inflow` and `capacity` are a scalar, a column, or a dictionary {i: value}.
        """
        x = self.state(name, size, initial, variance)
        capacities, flows = net_flows(list(x), exchange, transfer, loss, inflow, capacity)
        changes = operators.rate(x) if continuous else operators.next(x) - x
        self.equation([c * change for c, change in zip(capacities, changes, strict=True)], flows)
        return x

    def transfer(
        self,
        name: str,
        input: Any,
        numerator: Any,
        denominator: Any = None,
        *,
        continuous: bool = True,
        initial: Any = 0,
        variance: Any = None,
    ) -> Any:
        """The output of a transfer function that `input` drives. Its states are called `name`.

        `numerator` and `denominator` list coefficients from the highest power of s down, or of z if
        not `continuous`. They may be expressions in parameters. The first state is the output, less
        any share that the input has in it directly. `initial` and `variance` are the states' prior.

        In place of the two lists, pass one system of python-control or scipy.signal. It tells
        whether it is continuous, and may have several inputs and outputs.
        """
        return realise(self, name, input, numerator, denominator, continuous, initial, variance)

    def lft(self, q: Any, p: Any, vertices: Any) -> None:
        """States that the variable q is Δ times the expression p, for an uncertain constant Δ.

        Δ lies in the convex hull of the matrices in `vertices`. Nominally it is their mean.
        """
        q, p = as_vector(q, "q"), as_vector(p, "p")
        taken = {symbol for block in self._blocks for symbol in block.q}
        if not set(q) <= set(self._symbols(Variable)) - taken or len(set(q)) < len(q):
            raise mistake("q must be variables that no block gives yet. Use model.variable.")
        if is_scalar(vertices) or isinstance(vertices, sympy.MatrixBase) or not len(vertices):
            raise mistake("vertices must be a list of matrices: one for each corner of the set.")
        matrices = tuple(as_matrix(vertex, "a vertex").applyfunc(exact) for vertex in vertices)
        for matrix in matrices:
            if matrix.shape != (len(q), len(p)):
                raise mistake(
                    f"A vertex has shape {shape_text(matrix)}, but q and p need {len(q)}×{len(p)}."
                )
        self._blocks.append(Block(q, p, matrices, Location.of_caller()))

    def measure(self, name: str, expr: Any) -> None:
        """A sensor, or a column of sensors. Its noise is a term of `expr`."""
        self._add(Sensor(name, *_readout(name, expr)))

    def estimate(self, name: str, expr: Any) -> None:
        """A wanted output of the filter. With none declared, the filter puts out every state."""
        estimate = Estimate(name, *_readout(name, expr))
        # An estimate that is a signal itself may bear that signal's name, once.
        if estimate.symbols == estimate.expressions:
            for key in _names(estimate):
                if isinstance(self._owners.get(key), State | Variable | Unknown | Field):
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
        owners = (self._owners.get(symbol.name) for symbol in expr.free_symbols)
        return all(isinstance(owner, Parameter) for owner in owners)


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


def _optional(what: str, value: Any, size: int) -> tuple[sympy.Expr | None, ...]:
    return (None,) * size if value is None else as_vector(value, what, size)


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
