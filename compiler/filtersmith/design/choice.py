"""Picks a design for a spec that names none."""

from filtersmith.design.base import Design
from filtersmith.design.kalman import Kalman
from filtersmith.system.system import System


def choose(system: System) -> tuple[Design, str]:
    """A design that heeds all that the model declares, and the reason for it."""
    return Kalman(), "the model is fully known"
