"""How a long task tells its caller what it is doing."""

from collections.abc import Callable
from typing import TypeAlias

# Called with what is being done, and the fraction of it that is done if that is known.
Progress: TypeAlias = Callable[[str, float | None], None]


def silent(activity: str, fraction: float | None) -> None:
    """Tells nobody."""
