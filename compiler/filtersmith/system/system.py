"""The state-space form that every model lowers to."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar

import sympy

from filtersmith.errors import Location, counted
from filtersmith.system import display
from filtersmith.system.point import Point

Sparse: TypeAlias = sympy.ImmutableSparseMatrix
M = TypeVar("M")


@dataclass(frozen=True)
class Constant:
    """A parameter with its value settled. `within` is its open domain."""

    symbol: sympy.Symbol
    value: sympy.Expr
    within: tuple[sympy.Expr, sympy.Expr]
    tunable: bool


@dataclass(frozen=True)
class Channel:
    """One input, with its hold and the signal in `fs.t` that stands in for data."""

    name: str
    hold: str
    signal: sympy.Expr | None


@dataclass(frozen=True)
class Rows(Generic[M]):
    """Named rows of the form  state·x + input·u + noise·w + offset."""

    names: tuple[str, ...]
    state: M
    input: M
    noise: M
    offset: M


@dataclass(frozen=True, repr=False)
class System:
    """A linear system, as sparse sympy matrices in the parameters.

        x⁺ = A x + B u + E u⁺ + G w + a        the dynamics
        y  = C x + D u        + J w + c        the sensors
        z  = L x + N u        + M w + l        the outputs

    ⁺ is the next row, or d/dt if `continuous`. w holds every noise, and has covariance W.
    `print(system)` and `latex()` show the matrices, and `matrices` holds them by letter.
    """

    name: str
    dt: sympy.Expr
    continuous: bool
    parameters: tuple[Constant, ...]
    inputs: tuple[Channel, ...]
    noises: tuple[str, ...]
    dynamics: Rows[Sparse]
    sensors: Rows[Sparse]
    outputs: Rows[Sparse]
    lead: Sparse
    noise_covariance: Sparse
    initial: Sparse
    initial_covariance: Sparse
    unknown_start: tuple[bool, ...]
    notes: tuple[str, ...] = ()
    origins: dict[str, Location | None] = field(default_factory=dict, compare=False)

    @property
    def states(self) -> tuple[str, ...]:
        return self.dynamics.names

    @property
    def matrices(self) -> dict[str, Sparse]:
        """Every matrix, by its letter in the equations above."""
        return {table.letter: table.matrix for table in self._tables()}

    @cached_property
    def nominal(self) -> Point:
        """Evaluates an expression at the parameters' values."""
        return Point({each.symbol: each.value for each in self.parameters})

    def latex(self) -> str:
        """The equations and the matrices that are not zero, as LaTeX for math mode."""
        return display.latex(self._equations(), self.continuous)

    def __str__(self) -> str:
        values = {each.symbol.name: each.value for each in self.parameters}
        return display.text(repr(self)[1:-1], values, self._equations(), self.continuous)

    def __repr__(self) -> str:
        kind = "continuous" if self.continuous else "discrete"
        sizes = {"state": self.states, "input": self.inputs, "sensor": self.sensors.names}
        counts = ", ".join(counted(len(members), noun) for noun, members in sizes.items())
        return f"<System {self.name!r}: {kind}, dt = {display.plain(self.dt)}, {counts}>"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _tables(self) -> list[display.Table]:
        return [table for _, tables in self._equations() for table in tables]

    def _equations(self) -> list[display.Equation]:
        inputs = tuple(each.name for each in self.inputs)

        def tables(rows: Rows[Sparse], letters: str) -> list[display.Table]:
            return [
                display.Table(letters[0], "x", rows.names, self.states, rows.state),
                display.Table(letters[1], "u", rows.names, inputs, rows.input),
                display.Table(letters[2], "w", rows.names, self.noises, rows.noise),
                display.Table(letters[3], "", rows.names, ("",), rows.offset),
            ]

        lead = display.Table("E", "u⁺", self.states, inputs, self.lead)
        noise = display.Table("W", "", self.noises, self.noises, self.noise_covariance)
        return [
            ("x⁺", [*tables(self.dynamics, "ABGa"), lead]),
            ("y", tables(self.sensors, "CDJc")),
            ("z", tables(self.outputs, "LNMl")),
            ("cov(w)", [noise]),
        ]
