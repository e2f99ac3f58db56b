"""The Kalman filter for the worst admissible noise, with a proof of robust stability."""

from filtersmith.design.minimax.design import MinimaxKalman

__all__ = ["MinimaxKalman"]
