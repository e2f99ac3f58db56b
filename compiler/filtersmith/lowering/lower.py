"""Assembles the System from a model's declarations and its solved equations."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from filtersmith.errors import Location, SpecError, listing
from filtersmith.lowering.checks import check_output_names, check_white_noise
from filtersmith.lowering.eliminate import Eliminator, Row
from filtersmith.lowering.explicit import make_explicit
from filtersmith.lowering.linear import ONE, Form, Reader, combine
from filtersmith.lowering.parameters import settle
from filtersmith.lowering.structure import check_balance
from filtersmith.model import declarations as declared
from filtersmith.model.model import Model
from filtersmith.model.operators import Advance, Next, Rate
from filtersmith.system import covariance
from filtersmith.system.arrays import bind
from filtersmith.system.display import plain
from filtersmith.system.point import Point
from filtersmith.system.system import Channel, Rows, Sparse, System

Entries = dict[tuple[sympy.Symbol, sympy.Symbol], sympy.Expr]

_SIGNALS = {
    declared.State: "state",
    declared.Input: "input",
    declared.Noise: "noise",
    declared.Variable: "variable",
}


def lower(model: Model, parameters: Mapping[str, Any] | None = None) -> System:
    """The model in state-space form. `parameters` overrides the declared values, by name."""
    return _Lowering(model, parameters or {}).system()


class _Lowering:
    """The work of `lower`: what its steps share about one model."""

    def __init__(self, model: Model, overrides: Mapping[str, Any]) -> None:
        self.model = model
        self.parameters, meanings = settle(model._declared(declared.Parameter), overrides)
        self.nominal = Point({p.symbol: p.value for p in self.parameters})
        kinds = {s: word for kind, word in _SIGNALS.items() for s in model._symbols(kind)}
        self.reader = Reader(kinds, meanings)
        self.origins = {s.name: d.where for d in reversed(model._declarations) for s in d.symbols}
        self.inputs = model._symbols(declared.Input)
        self.noises = model._symbols(declared.Noise)

        equations = [self.read(equation) for equation in model._equations]
        rows = [row for equation in equations for row in equation]
        self.operator = _operator(rows)
        rounded = any(c.has(sympy.Float) for row in rows for c in row.form.values())
        self.eliminator = Eliminator(self.parameters, rounded)
        self.states, self.solutions = self.solve(equations)

    def system(self) -> System:
        model, states = self.model, self.states
        advances = {s.name: self.solutions[self.operator(s)] for s in states}
        leads = [self.operator(u) for u in self.inputs]
        every_state = {
            s.name: self.solutions.get(s, {s: ONE}) for s in model._symbols(declared.State)
        }
        initial, initial_covariance, unknown_start = self.prior()
        noise_covariance: Entries = {}
        for noise in model._declared(declared.Noise):
            noise_covariance |= self.covariance(noise, noise.variance)
        system = System(
            name=model.name,
            dt=model.dt,
            continuous=self.operator is Rate,
            parameters=self.parameters,
            inputs=self.channels(),
            noises=tuple(noise.name for noise in self.noises),
            dynamics=self.rows(advances, also=leads),
            sensors=self.rows(self.readouts(declared.Sensor)),
            outputs=self.rows(self.readouts(declared.Estimate) or every_state),
            lead=_matrix(list(advances.values()), leads),
            noise_covariance=_square(noise_covariance, self.noises),
            initial=initial,
            initial_covariance=initial_covariance,
            unknown_start=unknown_start,
            notes=self.notes(),
            origins=self.origins,
        )
        check_output_names(system)
        check_white_noise(system)
        return system

    def read(self, equation: declared.Equation) -> list[Row]:
        rows = []
        for sides in zip(equation.left, equation.right, strict=True):
            left, right = (self.reader.form(side, equation.where) for side in sides)
            form = combine([(-ONE, left), (ONE, right)])
            for term, coefficient in form.items():
                self.check_finite(coefficient, _coefficient_of(term), equation.where)
            rows.append(Row(form, equation.where))
        return rows

    def solve(
        self, equations: list[list[Row]]
    ) -> tuple[list[sympy.Symbol], dict[sympy.Expr, Form]]:
        states = self.model._symbols(declared.State)
        variables = self.model._symbols(declared.Variable)
        equations = [
            [Row(self.eliminator.without_zeros(row.form), row.where) for row in equation]
            for equation in equations
        ]
        rows = [row for equation in equations for row in equation]
        may_advance = {*states, *self.inputs}
        for row in rows:
            for term in row.form:
                if isinstance(term, Advance) and term.args[0] not in may_advance:
                    raise _cannot_advance(term, row.where)
        free: list[sympy.Symbol] = []
        if states:
            check_balance(equations, [*map(self.operator, states), *variables], self.origins)
            free, solutions = make_explicit(rows, states, variables, self.operator, self.eliminator)
        if not free:
            raise SpecError(
                "The model has no state that evolves, so there is nothing to filter.\n"
                "Declare one with model.state, and give its fs.next or fs.rate in an equation.",
                self.model._where,
            )
        return free, solutions

    def readouts(self, kind: type[declared.Readout]) -> dict[str, Form]:
        return {
            symbol.name: self.eliminator.substitute(
                self.reader.form(expr, readout.where), self.solutions
            )
            for readout in self.model._declared(kind)
            for symbol, expr in zip(readout.symbols, readout.expressions, strict=True)
        }

    def rows(self, forms: dict[str, Form], also: Sequence[sympy.Expr] = ()) -> Rows[Sparse]:
        """The forms as matrices. `also` lists terms that may occur, and are kept elsewhere."""
        groups = (self.states, self.inputs, self.noises, [ONE])
        known = {term for group in (*groups, also) for term in group}
        for name, form in forms.items():
            for term, coefficient in form.items():
                if term not in known:
                    raise SpecError(
                        f"{name} depends on {term}, which is not known on its row.\n"
                        f"Give {listing(term.free_symbols)} dynamics, by making it a state.",
                        self.origins[name],
                    )
                what = f"For {name}, {_coefficient_of(term).replace('The', 'the', 1)}"
                self.check_finite(coefficient, what, self.origins[name])
        return Rows(tuple(forms), *(_matrix(list(forms.values()), group) for group in groups))

    def channels(self) -> tuple[Channel, ...]:
        channels = []
        for each in self.model._declared(declared.Input):
            if each.hold == "linear" and self.operator is Next:
                raise SpecError(
                    f'{each.name} has hold="linear", but a discrete model has no time between '
                    "rows.\nLeave the hold out, or write the model with fs.rate.",
                    each.where,
                )
            for symbol, signal in zip(each.symbols, each.signals, strict=True):
                if signal is not None:
                    what = f"The signal of {symbol}"
                    signal = self.reader.constant(signal, what, each.where, of_time=True)
                channels.append(Channel(symbol.name, each.hold, signal))
        return tuple(channels)

    def prior(self) -> tuple[Sparse, Sparse, tuple[bool, ...]]:
        entries: Entries = {}
        unknown: set[sympy.Symbol] = set()
        means = {}
        for state in self.model._declared(declared.State):
            for symbol, mean in zip(state.symbols, state.initial, strict=True):
                means[symbol] = self.constant(mean, f"The initial value of {symbol}", state.where)
            if state.variance is None:
                unknown.update(state.symbols)
            else:
                entries |= self.covariance(state, state.variance)
        initial = _matrix([{ONE: means[state]} for state in self.states], [ONE])
        return initial, _square(entries, self.states), tuple(s in unknown for s in self.states)

    def covariance(self, owner: declared.Declaration, given: Sparse) -> Entries:
        """The entries of a declared covariance, checked and made exactly symmetric."""
        what, symbols = f"The variance of {owner.name}", owner.symbols
        entries = {at: self.constant(v, what, owner.where) for at, v in given.todok().items()}
        numbers = bind(Sparse(*given.shape, entries), self.nominal)
        if reason := covariance.defect(numbers, [symbol.name for symbol in symbols]):
            raise SpecError(
                f"The covariance of {owner.name} {reason}.\n"
                "Correct it, or write it as a product G G', which is always valid.",
                owner.where,
            )
        upper = {(symbols[i], symbols[j]): v for (i, j), v in entries.items() if i <= j}
        return upper | {(b, a): v for (a, b), v in upper.items()}

    def constant(self, expr: sympy.Expr, what: str, where: Location | None) -> sympy.Expr:
        value = self.reader.constant(expr, what, where)
        self.check_finite(value, what, where)
        return value

    def check_finite(self, expr: sympy.Expr, what: str, where: Location | None) -> None:
        if not math.isfinite(self.nominal.number(expr)):
            raise SpecError(
                f"{what} is `{plain(expr)}`, which is not a finite real number at the "
                "parameters' values.\nCorrect the expression, or those values.",
                where,
            )

    def notes(self) -> tuple[str, ...]:
        tied = [s for s in self.model._symbols(declared.State) if s in self.solutions]
        note = f"The equations fix {listing(tied)} from the rest, so no prior is used for that."
        return (note,) if tied else ()


def _operator(rows: Sequence[Row]) -> type[Advance]:
    """Next or Rate, whichever the equations use."""
    uses = [(type(t), row.where) for row in rows for t in row.form if isinstance(t, Advance)]
    for operator, where in uses:
        if operator is not uses[0][0]:
            raise SpecError(
                f"This equation uses fs.{operator.word}, but the one at {uses[0][1]} uses "
                f"fs.{uses[0][0].word}.\nA model is discrete or continuous: use one of them.",
                where,
            )
    return uses[0][0] if uses else Next


def _cannot_advance(term: Advance, where: Location | None) -> SpecError:
    inner = term.args[0]
    remedy = (
        f"Declare a second state that equals {inner}, and use that."
        if isinstance(inner, Advance)
        else f"If {inner} has dynamics of its own, declare it with model.state."
    )
    return SpecError(f"`{term}` applies fs.{term.word} to what is not a state.\n{remedy}", where)


def _coefficient_of(term: sympy.Expr) -> str:
    if term is ONE:
        return "The constant term"
    return f"The coefficient of {term.name if term.is_Symbol else term}"


def _matrix(forms: Sequence[Form], terms: Sequence[sympy.Expr]) -> Sparse:
    column = {term: j for j, term in enumerate(terms)}
    entries = {
        (i, column[term]): coefficient
        for i, form in enumerate(forms)
        for term, coefficient in form.items()
        if term in column
    }
    return Sparse(len(forms), len(terms), entries)


def _square(entries: Entries, order: Sequence[sympy.Symbol]) -> Sparse:
    forms: dict[sympy.Symbol, Form] = {symbol: {} for symbol in order}
    for (row, column), entry in entries.items():
        if row in forms:
            forms[row][column] = entry
    return _matrix(list(forms.values()), order)
