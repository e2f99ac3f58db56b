"""Schedules the ring buffers that hold the past of delayed inputs."""

from collections.abc import Sequence

from filtersmith.kernel.builder import Builder, axis
from filtersmith.kernel.expressions import Ref, Variable, call
from filtersmith.system.bound import Tap


class Rings:
    """One ring for each input that has taps. `inputs` is this row's inputs, and then the taps."""

    def __init__(self, b: Builder, u: Variable, taps: Sequence[Tap]) -> None:
        self._b, self._u, self._taps = b, u, taps
        size = u.shape[0] + len(taps)
        self.inputs = b.state("inputs", "the inputs, then the delayed ones", size) if taps else u
        lengths = {tap.input: tap.rows for tap in sorted(taps)}
        self._rings = {
            j: (
                b.state(f"past{j}", "the past of a delayed input", length, rolled=True),
                Ref(b.state(f"oldest{j}", "where a past has its oldest value", integer=True)),
            )
            for j, length in lengths.items()
        }

    def reset(self) -> None:
        for _, oldest in self._rings.values():
            self._b.set(oldest, 0)

    def fill(self) -> None:
        for j, (ring, _) in self._rings.items():
            self._b.set(ring[axis("i", *ring.shape)], self._u[j])

    def turn(self) -> None:
        """Reads the taps, and puts each input in the place of its oldest value."""
        if not self._taps:
            return
        b, (p,) = self._b, self._u.shape
        b.comment("The delayed inputs.")
        b.set(self.inputs[axis("j", p)], self._u[axis("j", p)])
        for j, (ring, oldest) in self._rings.items():
            (length,) = ring.shape
            for column, (_, rows) in enumerate(self._taps):
                if self._taps[column].input == j:
                    at = Ref(b.work("at", integer=True))
                    wrapped = call("select", oldest < rows, oldest + (length - rows), oldest - rows)
                    b.set(at, oldest if rows == length else wrapped)
                    b.set(self.inputs[p + column], ring[at])
            b.set(ring[oldest], self._u[j])
            b.set(oldest, call("select", oldest < length - 1, oldest + 1, 0))
