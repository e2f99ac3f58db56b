"""Times contenders against each other: answers first, then interleaved runs."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def best_times(contenders: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """The least time of each, in seconds. They take turns, so that a slow spell hits them all."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, work in contenders.items():
            started = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """The time of one call, and its result."""
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def show(what: str, figure: str, target: str = "") -> None:
    print(f"  {what:58}{figure:>16}{f'   (target {target})' if target else ''}", flush=True)
