"""Takes an expression apart into signals and their coefficients, or says why it is not linear."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy

from filtersmith.errors import Location, SpecError, listing
from filtersmith.model.operators import Advance, At, Delay, Grad, Next, t
from filtersmith.model.values import exact
from filtersmith.system.display import is_small, plain

# A coefficient for each term. A term is a signal, an operator on a term, a delay, or ONE.
Form = dict[sympy.Expr, sympy.Expr]
ONE = sympy.S.One


def combine(parts: Iterable[tuple[sympy.Expr, Form]]) -> Form:
    """Σ weight · form."""
    addends = defaultdict(list)
    for weight, form in parts:
        for term, coefficient in form.items():
            addends[term].append(coefficient if weight is ONE else weight * coefficient)
    totals = ((term, c[0] if len(c) == 1 else sympy.Add(*c)) for term, c in addends.items())
    return {term: total for term, total in totals if not (total.is_Number and total.is_zero)}


def advanced(form: Form, operator: type[Advance]) -> Form:
    """The form one row later, or its rate."""
    result = {operator(term): c for term, c in form.items() if term is not ONE}
    return result | {ONE: form[ONE]} if ONE in form and operator is Next else result


@dataclass(frozen=True)
class Delayed:
    """What a delay stands for. Until the equations are solved, it is a term like an input."""

    form: Form
    time: sympy.Expr
    where: Location | None


class _NotLinear(Exception):
    pass


class Reader:
    """Reads expressions in one model's symbols.

    `kinds` gives the word for each signal, such as "state". `parameters` gives what each
    parameter stands for: itself, or its expression in the others.
    """

    def __init__(
        self, kinds: Mapping[sympy.Symbol, str], parameters: Mapping[sympy.Symbol, sympy.Expr]
    ) -> None:
        self._kinds = kinds
        self._parameters = parameters
        self.delays: dict[sympy.Expr, Delayed] = {}

    def form(self, expr: sympy.Expr, where: Location | None) -> Form:
        """The coefficients of an expression that is linear in the signals."""
        try:
            return self._walk(expr, where)
        except _NotLinear as first:
            try:  # The offending terms may cancel.
                if is_small(expr, 200):
                    return self._walk(sympy.expand(expr), where)
            except _NotLinear:
                pass
            raise SpecError(self._why_not_linear(first.args[0]), where) from None

    def difference(self, left: sympy.Expr, right: sympy.Expr, where: Location | None) -> Form:
        """The form that is zero where left = right."""
        return combine([(-ONE, self.form(left, where)), (ONE, self.form(right, where))])

    def constant(
        self, expr: sympy.Expr, what: str, where: Location | None, of_time: bool = False
    ) -> sympy.Expr:
        """An expression that may hold only parameters, and `fs.t` if `of_time`."""
        if expr.is_Number:
            return exact(expr)
        allowed = self._parameters.keys() | ({t} if of_time else set())
        if others := sorted(map(str, expr.free_symbols - allowed)):
            raise SpecError(
                f"{what} depends on {listing(others)}.\n"
                f"It may hold only numbers{', fs.t' if of_time else ''} and declared parameters.",
                where,
            )
        return exact(expr).xreplace(self._parameters)

    def _walk(self, expr: sympy.Expr, where: Location | None) -> Form:
        if expr.is_Number:
            return {} if expr.is_zero else {ONE: exact(expr)}
        if expr.is_Symbol:
            return self._symbol(expr, where)
        if expr.is_Add:
            return combine((ONE, self._walk(term, where)) for term in expr.args)
        if isinstance(expr, Advance):
            return advanced(self._walk(expr.args[0], where), type(expr))
        if isinstance(expr, Delay):
            time = self.constant(expr.args[1], "The time of a delay", where)
            self.delays.setdefault(expr, Delayed(self._walk(expr.args[0], where), time, where))
            return {expr: ONE}
        if isinstance(expr, Grad | At):
            raise SpecError(
                f"`{plain(expr)}` needs a field.\nDeclare one with model.axis and model.field.",
                where,
            )
        if expr.is_Mul:
            forms = [self._walk_factor(factor, expr, where) for factor in expr.args]
            varying = [form for form in forms if form.keys() - {ONE}]
            if len(varying) > 1:
                raise _NotLinear(expr)
            weight = sympy.Mul(*(form.get(ONE, 0) for form in forms if form.keys() <= {ONE}))
            return combine([(weight, varying[0] if varying else {ONE: ONE})])
        if any(ONE not in self._symbol(symbol, where) for symbol in expr.free_symbols):
            raise _NotLinear(expr)
        return {ONE: exact(expr).xreplace(self._parameters)}

    def _walk_factor(self, factor: sympy.Expr, product: sympy.Expr, where: Location | None) -> Form:
        try:
            return self._walk(factor, where)
        except _NotLinear:
            if factor.is_Pow:  # sympy keeps x/y as x * y**-1, which the user never wrote.
                raise _NotLinear(product) from None
            raise

    def _symbol(self, symbol: sympy.Symbol, where: Location | None) -> Form:
        if symbol in self._kinds:
            return {symbol: ONE}
        if symbol in self._parameters:
            return {ONE: self._parameters[symbol]}
        if symbol == t:
            raise SpecError(
                "fs.t cannot stand in an equation: the coefficients must be constant.\n"
                "For a forcing that varies in time, declare model.input(name, signal=...).",
                where,
            )
        raise SpecError(
            f"{symbol} is not a signal or a parameter of this model.\n"
            "Declare it, and use the symbol that the declaration returns.",
            where,
        )

    def _why_not_linear(self, term: sympy.Expr) -> str:
        signals = sorted(term.free_symbols & self._kinds.keys(), key=str)
        kinds = {self._kinds[signal] for signal in signals}
        if len(kinds) == 1:
            named = f"the {kinds.pop()}{'s' if len(signals) > 1 else ''} {listing(signals)}"
        else:
            named = listing(f"the {self._kinds[signal]} {signal}" for signal in signals)
        if isinstance(term, sympy.Derivative):
            return f"`{plain(term)}` is sympy's derivative. Write fs.rate(x) for dx/dt."
        if not (term.is_Mul or term.is_Pow):
            cause = f"it applies {term.func.__name__} to {named}"
        elif sympy.denom(term).free_symbols & self._kinds.keys():
            cause = f"it is a quotient in {named}"
        else:
            cause = f"it multiplies {named}" if len(signals) > 1 else f"it is a power of {named}"
        which = "one of them" if len(signals) > 1 else str(signals[0])
        return (
            f"`{plain(term)}` is not linear: {cause}.\n"
            f"Linearize it about an operating point, or make {which} a parameter."
        )
