"""Finds the expressions whose vanishing changes a path's structure.

Where no pivot of an elimination vanishes, the elimination holds, so the pivots' factors include
every such expression. Most are accidents of the order of work. Each is therefore tried, by doing
the work again at a random point where it vanishes, modulo a large prime.
"""

import random
from collections.abc import Callable, Iterable
from typing import Any

import flint

from filtersmith.analysis.arithmetic import Arithmetic
from filtersmith.analysis.elimination import Elimination
from filtersmith.analysis.functions import Ratio, coefficients, evaluated
from filtersmith.analysis.path import Path

_PRIME_BITS = 62
_TRIES = 200

# What counts as the structure: any value that an elimination gives for a path.
Shape = Callable[[Elimination, Path], object]


def degenerate_factors(
    path: Path, pivots: Iterable[Ratio], shape: Shape, usual: object
) -> list[Any]:
    """The irreducible polynomials on whose zeros `shape` is not the `usual` one."""
    undefined = _factors(entry.below for entry in path.entries())
    candidates = _factors(pivot.above for pivot in pivots)
    draw = random.Random(0)
    if not (candidates := [each for key, each in candidates.items() if key not in undefined]):
        return []
    # An identity between the generators, such as √2² = 2, does not hold at a random point.
    if _shape_at(path, shape, None, candidates[0].context().nvars(), draw) != usual:
        return candidates
    return [f for f in candidates if _shape_at(path, shape, f, f.context().nvars(), draw) != usual]


def _factors(polynomials: Iterable[Any]) -> dict[str, Any]:
    distinct = {str(each): each for each in polynomials if not each.is_constant()}
    return {str(factor): factor for each in distinct.values() for factor, _ in each.factor()[1]}


def _shape_at(path: Path, shape: Shape, factor: Any, count: int, draw: random.Random) -> object:
    """The shape at a random zero of `factor`, or anywhere without one. None if none is found."""
    for _ in range(_TRIES):
        prime = draw.getrandbits(_PRIME_BITS) | 1
        while not flint.fmpz(prime).is_prime():
            prime += 2

        def residue(fraction: Any, prime: int = prime) -> Any:
            return flint.nmod(fraction.p, prime) / flint.nmod(fraction.q, prime)

        point = [flint.nmod(draw.randrange(prime), prime) for _ in range(count)]
        if factor is not None:
            _, i = min((degree, i) for i, degree in enumerate(factor.degrees()) if degree)
            line = [int(evaluated(part, point, residue)) for part in coefficients(factor, i)]
            if not (roots := flint.nmod_poly(line, prime).roots()):
                continue
            point[i] = roots[0][0]

        def at_point(entry: Ratio, point: list[Any] = point) -> Any:
            return evaluated(entry.above, point, residue) / evaluated(entry.below, point, residue)

        residues = Arithmetic()
        return shape(Elimination(residues), path.converted(at_point, residues.vanishes))
    return None
