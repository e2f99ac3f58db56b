"""The arguments of each routine that a kernel may have, in order."""

from filtersmith.kernel.expressions import Role
from filtersmith.kernel.statements import Kernel

_ROW = ("y", "u", "estimate", "std", "row")
_ARGUMENTS = {
    "set_parameters": ("parameters",),
    "reset": (),
    "step": _ROW,
    "step_after": ("elapsed", *_ROW),
    "innovations": ("innovation",),
    "retrace": ("estimate", "std", "row"),
    "follow": ("y", "u", "estimate", "row"),
}


def arguments(kernel: Kernel, routine: str) -> list[str]:
    """`row` is the record of one row, for a kernel that keeps such."""
    return [name for name in _ARGUMENTS[routine] if name != "row" or kernel.variables(Role.RECORD)]
