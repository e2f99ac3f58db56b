"""The record of each thing that a spec declares, with the line that declared it."""

from dataclasses import dataclass

import sympy

from filtersmith.errors import Location


@dataclass(frozen=True)
class Declaration:
    name: str
    symbols: tuple[sympy.Symbol, ...]
    where: Location | None


@dataclass(frozen=True)
class Parameter(Declaration):
    value: sympy.Expr
    within: tuple[sympy.Expr, sympy.Expr]
    tunable: bool
    interval: tuple[sympy.Expr, sympy.Expr] | None = None


@dataclass(frozen=True)
class Perturbation(Declaration):
    shape: tuple[int, int]
    norm: sympy.Expr


@dataclass(frozen=True)
class State(Declaration):
    initial: tuple[sympy.Expr, ...]
    variance: sympy.ImmutableSparseMatrix | None


@dataclass(frozen=True)
class Input(Declaration):
    hold: str | None
    signals: tuple[sympy.Expr | None, ...]


@dataclass(frozen=True)
class Unknown(Declaration):
    drifts: tuple[sympy.Expr | None, ...]
    signals: tuple[sympy.Expr | None, ...]


@dataclass(frozen=True)
class Noise(Declaration):
    variance: sympy.ImmutableSparseMatrix
    tolerance: sympy.Expr


@dataclass(frozen=True)
class Variable(Declaration):
    pass


@dataclass(frozen=True)
class Axis(Declaration):
    """Its symbol is the position."""

    length: sympy.Expr
    cells: int
    scheme: str


@dataclass(frozen=True)
class Field(Declaration):
    axis: Axis
    initial: sympy.Expr
    variance: sympy.Expr


@dataclass(frozen=True)
class Readout(Declaration):
    """Named expressions in the model's signals."""

    expressions: tuple[sympy.Expr, ...]


@dataclass(frozen=True)
class Sensor(Readout):
    pass


@dataclass(frozen=True)
class Estimate(Readout):
    pass


@dataclass(frozen=True)
class Block:
    """q = Δ p, with Δ in the convex hull of the vertices."""

    q: tuple[sympy.Symbol, ...]
    p: tuple[sympy.Expr, ...]
    vertices: tuple[sympy.ImmutableMatrix, ...]
    where: Location | None


@dataclass(frozen=True)
class Equation:
    """The rows of one call of `Model.equation`."""

    left: tuple[sympy.Expr, ...]
    right: tuple[sympy.Expr, ...]
    where: Location | None
