"""Says what each signal that drives the rates is at the start of a row, and at its end."""

from collections.abc import Collection
from dataclasses import replace

import sympy

from filtersmith.lowering.linear import ONE, Delayed, Form
from filtersmith.model.operators import Delay, Next, Rate
from filtersmith.system.point import Point


class Forcing:
    """`smooth` holds the signals that move between rows; the others are held.

    `delays` is the model's, solved. Those that the ends of a row need are added to it.
    """

    def __init__(
        self,
        dt: sympy.Expr,
        smooth: Collection[sympy.Expr],
        noises: Collection[sympy.Expr],
        delays: dict[sympy.Expr, Delayed],
        nominal: Point,
    ) -> None:
        self._dt, self._smooth, self._noises = dt, smooth, noises
        self._delays, self._nominal = delays, nominal

    def line(self, term: sympy.Expr) -> tuple[Form, Form]:
        """The signal's value at the start of a row, and its slope."""
        first, last = self._ends(term)
        slope = {} if last is None else {last: 1 / self._dt, term: -1 / self._dt}
        return first, slope

    def _ends(self, term: sympy.Expr) -> tuple[Form, sympy.Expr | None]:
        if term in self._noises:  # The mean of white noise over a row has the variance density/dt.
            return {term: 1 / sympy.sqrt(self._dt)}, None
        if isinstance(term, Rate):
            return {Next(term.args[0]): 1 / self._dt, term.args[0]: -1 / self._dt}, None
        if term not in self._delays:
            return {term: ONE}, Next(term) if term in self._smooth else None
        delay = self._delays[term]
        scaled = {t: c / sympy.sqrt(self._dt) for t, c in delay.form.items() if t in self._noises}
        self._delays[term] = delay = replace(delay, form=delay.form | scaled)
        if not self._moves(delay):
            return {term: ONE}, None
        time = self._nominal(delay.time)
        if time >= self._dt:
            return {term: ONE}, self._shortened(term, time - self._dt)
        # The end of the row is not known yet, so its middle stands for all of it.
        return {self._shortened(term, max(time - self._dt / 2, sympy.S.Zero)): ONE}, None

    def _moves(self, delay: Delayed, depth: int = 0) -> bool:
        inner = (self._delays[t] for t in delay.form if t in self._delays and depth < 8)
        return any(t in self._smooth for t in delay.form) or any(
            self._moves(each, depth + 1) for each in inner
        )

    def _shortened(self, term: sympy.Expr, time: sympy.Expr) -> sympy.Expr:
        self._delays[shorter := Delay(term.args[0], time)] = replace(self._delays[term], time=time)
        return shorter
