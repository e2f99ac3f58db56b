"""Robust H2 filters: the least worst-case error over a set of plants, with a proof."""

from filtersmith.design.robust.design import RobustH2

__all__ = ["RobustH2"]
