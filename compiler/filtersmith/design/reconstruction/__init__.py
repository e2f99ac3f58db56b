"""Estimates unknown inputs together with the state."""

from filtersmith.design.reconstruction.method import InputReconstruction

__all__ = ["InputReconstruction"]
