"""What every design method has in common."""

from abc import ABC, abstractmethod
from typing import Any

from filtersmith.design.filter import Filter
from filtersmith.errors import DesignError
from filtersmith.system.system import System


class Design(ABC):
    """A method that makes a filter for a system. Each is a frozen dataclass of its options."""

    def apply(self, system: System) -> Filter:
        """The filter for `system`."""
        if not system.sensors.names:
            raise DesignError("The model has no sensor.\nDeclare one with model.measure.")
        return self._design(system)

    @abstractmethod
    def _design(self, system: System) -> Filter: ...

    def _filter(self, system: System, notes: tuple[str, ...] = (), **parts: Any) -> Filter:
        return Filter(
            name=system.name,
            dt=float(system.dt),
            design=repr(self),
            inputs=system.inputs,
            parameters=system.parameters,
            notes=system.notes + notes,
            **parts,
        )

    def _refuse_tunable(self, system: System) -> None:
        """For designs whose gains are solved for at build time."""
        for each in system.parameters:
            if each.tunable:
                raise DesignError(
                    f"{each.symbol} cannot be tunable: {self!r} solves for its gain at build "
                    "time.\nUse the time-varying fs.Kalman(), or drop tunable=True and rebuild "
                    "with --set.",
                    system.origins[each.symbol.name],
                )
