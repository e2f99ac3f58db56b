"""Checks that a scheme does not make a stable model grow."""

import warnings

import numpy as np
import scipy.sparse

from filtersmith.errors import FiltersmithWarning
from filtersmith.system.spectra import growth_per_row

_MAX_DENSE = 250
# Rounding scatters a repeated eigenvalue on the circle, such as that of a free string, this far.
_MARGIN = 1e-6


def warn_of_growth(scheme: str, A: scipy.sparse.csr_array, F: scipy.sparse.csr_array) -> list[str]:
    """Warns if the step F grows though the rates A do not. Gives a note for the manifest."""
    if small := F.shape[0] <= _MAX_DENSE:
        radius = float(abs(np.linalg.eigvals(F.toarray())).max())
    else:
        radius = growth_per_row(F, 4000)
    # A grid that has not settled may gather slowly for thousands of rows.
    if radius <= 1 + (_MARGIN if small else 1e-3):
        return []
    rates = np.linalg.eigvals(A.toarray())
    if rates.real.max() > _MARGIN * abs(rates).max():
        return []
    remedy = "Leave the scheme out, for the default." if scheme == "centered" else "Shorten dt."
    warnings.warn(
        f"The {scheme} scheme makes this stable model grow: it is unstable, with a spectral "
        f"radius of {radius:.6g}. {remedy}",
        FiltersmithWarning,
        stacklevel=2,
    )
    return [f"An error that no sensor corrects grows by {100 * (radius - 1):.2g} % a row."]
