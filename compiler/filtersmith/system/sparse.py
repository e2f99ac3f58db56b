"""sympy's immutable sparse matrix, made quick to build."""

from typing import Any

import sympy


class Sparse(sympy.ImmutableSparseMatrix):
    """Its entries are ordered by position. sympy orders them by walking each one's whole tree,
    which for a grid takes longer than all the rest of a build.
    """

    __hash__ = sympy.ImmutableSparseMatrix.__hash__

    @classmethod
    def _fromrep(cls, rep: Any) -> "Sparse":
        def pair(first: Any, second: Any) -> sympy.Tuple:
            return sympy.Basic.__new__(sympy.Tuple, first, second)

        index = [sympy.Integer(i) for i in range(max(rep.shape))]
        entries = sorted(rep.to_sympy().to_dok().items())
        items = [pair(pair(index[i], index[j]), entry) for (i, j), entry in entries]
        table = sympy.Basic.__new__(sympy.Dict, *items)
        table.elements, table._dict = frozenset(items), dict(item.args for item in items)
        matrix = super()._fromrep(rep.zeros(rep.shape, rep.domain))
        matrix._rep, matrix._args = rep, (*matrix.args[:2], table)
        return matrix
