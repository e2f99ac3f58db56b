"""Writes a system's matrices as linear fractional transformations of its uncertain set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from filtersmith.design.robust.rational import Intervals, realise
from filtersmith.design.robust.region import Factor, Region
from filtersmith.design.robust.taylor import inverse
from filtersmith.errors import DesignError
from filtersmith.system.arrays import Array, bind
from filtersmith.system.system import Sparse, System, assembled, columns

# Rounding splits a repeated real root into a small star: by 1e-4, if it is fourfold.
_NEARLY_REAL = 1e-3
_SINGULAR = 1e-9


@dataclass(frozen=True)
class Lft:
    """The matrix M + E Δ (I − D Δ)⁻¹ C, where Δ = point[index] * mask."""

    D: Array
    C: Array
    E: Array
    M: Array
    index: Array
    mask: Array

    def delta(self, point: Any) -> Any:
        return point[self.index] * self.mask

    def at(self, point: Any) -> Any:
        """The matrix at a point, or as a `Taylor` over a box of them."""
        delta = self.delta(point)
        if self.D.any():
            delta = delta @ inverse(np.eye(len(self.D)) - self.D @ delta)
        return self.E @ delta @ self.C + self.M

    def check_posed(self, region: Region, points: Sequence[Array]) -> None:
        """Looks for a singular I − D Δ on the line from the nominal point to each of `points`."""
        if not self.D.any():
            return
        start, identity = region.nominal, np.eye(len(self.D))
        loop = identity - self.D @ self.delta(start)
        for end in points:
            # On the line, the loop is singular at the reciprocals of these eigenvalues.
            slope = np.linalg.solve(loop, self.D @ self.delta(end - start))
            roots = np.linalg.eigvals(slope)
            for root in roots[roots.real > 1 - _NEARLY_REAL]:
                star = roots[abs(roots - root) < _NEARLY_REAL * abs(root)]
                for guess in (star.mean(), root):
                    share = min(1.0, 1 / guess.real)
                    if abs(1 - share * guess) < _SINGULAR:
                        raise ill_posed(region, start + share * (end - start))


def ill_posed(region: Region, point: Array) -> DesignError:
    return DesignError(
        f"The model is ill-posed at {region.describe(point)}: its equations have no unique "
        "solution there.\nNarrow the set to leave that out."
    )


class Opened:
    """A system with its blocks cut open, and the set that its uncertainty lies in."""

    def __init__(self, system: System) -> None:
        self.system = cut = system.loop.system if system.loop else system
        blocks = system.loop.vertices if system.loop else ()
        self._q = list(range(len(cut.inputs)))[len(system.inputs) :]
        self._p = sum(vertices[0].cols for vertices in blocks)
        self.looks = [echo for echo in cut.echoes if echo.weights is not None]
        self.outputs = len(cut.outputs.names) - self._p
        self._intervals = _intervals(cut)
        factors = [
            _interval(symbol, ends, system.nominal.number(symbol))
            for symbol, ends in self._intervals.items()
        ]
        for number, vertices in enumerate(blocks):
            if varying := [s for s in _ranging(system) if any(v.has(s) for v in vertices)]:
                raise DesignError(
                    f"A vertex of the LFT block depends on the uncertain {varying[0]}.\n"
                    f"Put {varying[0]} into the block's p, and give the vertices as numbers.",
                    system.origins.get(varying[0].name),
                )
            table = np.array([bind(vertex, system.nominal).ravel() for vertex in vertices])
            name = "Delta" if len(blocks) == 1 else f"Delta_{number}"
            factors.append(Factor(name, table, table.mean(axis=0), shape=vertices[0].shape))
        self.region = Region(factors)

    def noisy(self) -> Lft:
        """From [x; looks; w] to [x⁺; y; z], with the rows of cov(w) and of each look below."""
        cut = self.system
        first, n = len(cut.inputs), len(cut.states)
        looks = [first + c for c, echo in enumerate(cut.echoes) if echo.weights is not None]
        inputs = self._stacked("input")
        late = [first + c for c, echo in enumerate(cut.echoes) if echo.input in self._q]
        if columns(inputs, late).todok() or columns(cut.lead, self._q).todok():
            raise DesignError(
                "The equations use the past or the rate of an LFT block's q, so the block is not "
                "a static one.\nDelay its p, and use q as it is, or use model.uncertain."
            )
        top = Sparse.hstack(self._stacked("state"), columns(inputs, looks), self._stacked("noise"))
        below = [(0, n + len(looks), cut.noise_covariance)]
        below += [(len(cut.noises) + i, 0, echo.weights) for i, echo in enumerate(self.looks)]
        return self._lft(top.col_join(assembled(len(cut.noises) + len(looks), top.cols, *below)))

    def steady(self) -> Lft:
        """From [x; u; 1] to [x⁺; y; z], when every signal has long been constant."""
        cut = self.system
        p, n, inputs = len(cut.inputs), len(cut.states), self._stacked("input")
        sources = [
            (p + c, 0, echo.weights)
            if echo.input is None
            else (p + c, n + echo.input, sympy.ones(1))
            for c, echo in enumerate(cut.echoes)
        ]
        whole = inputs * assembled(inputs.cols, n + p, (0, n, sympy.eye(p)), *sources)
        whole += assembled(*whole.shape, (0, 0, self._stacked("state")))
        if not cut.continuous:
            whole += assembled(*whole.shape, (self._p, n, cut.lead))
        return self._lft(whole[:, : n + p - len(self._q)].row_join(self._stacked("offset")))

    def _stacked(self, part: str) -> Sparse:
        """One part of the rows [p; x⁺; y; z]."""
        cut = self.system
        x, y, z = (getattr(rows, part) for rows in (cut.dynamics, cut.sensors, cut.outputs))
        return Sparse.vstack(z[self.outputs :, :], x, y, z[: self.outputs, :])

    def _lft(self, matrix: Sparse) -> Lft:
        """The first rows of the matrix are p. The blocks' channels follow the derived ones."""
        q = assembled(matrix.rows, len(self._q), (0, 0, columns(self._stacked("input"), self._q)))
        cut = self.system
        r = realise(q.row_join(matrix), self._intervals, cut.nominal, cut.origins)
        whole = np.block([[r.D, r.C], [r.E, r.M]]).astype(float)
        index, mask = self.region.layout(r.owners)
        (D, C), (E, M) = (np.hsplit(rows, [len(mask)]) for rows in np.vsplit(whole, [len(mask.T)]))
        return Lft(D, C, E, M, index, mask)


def _ranging(system: System) -> Intervals:
    """The uncertain constants whose intervals are more than a point."""
    found = {}
    for each in system.parameters:
        if each.interval:
            name, (low, high) = each.symbol.name, map(float, each.interval)
            if not low <= float(each.value) <= high:
                raise DesignError(
                    f"The nominal {name} = {float(each.value):g} is outside its interval, from "
                    f"{low:g} to {high:g}.\nChoose a value inside it, or move the ends.",
                    system.origins[name],
                )
            if low < high:
                found[each.symbol] = each.interval
    return found


def _intervals(system: System) -> Intervals:
    """Those of them that the equations use."""
    ranging = _ranging(system)
    matrices = [*system.matrices.values(), *(e.weights for e in system.echoes if e.input is None)]
    used = {s for matrix in matrices for v in matrix.todok().values() for s in v.free_symbols}
    return {symbol: ends for symbol, ends in ranging.items() if symbol in used}


def _interval(symbol: sympy.Symbol, ends: tuple[sympy.Expr, sympy.Expr], value: float) -> Factor:
    low, high = map(float, ends)
    nominal = np.array([(2 * value - low - high) / (high - low)])
    return Factor(symbol.name, np.array([[-1.0], [1.0]]), nominal, (low, high))
