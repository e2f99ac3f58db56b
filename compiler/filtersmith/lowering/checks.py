"""Refuses systems that are well formed, but whose results would have no meaning."""

from filtersmith.errors import SpecError
from filtersmith.system.system import System


def check_output_names(system: System) -> None:
    """No output may bear the name that another's standard deviation gets."""
    names = set(system.outputs.names)
    for name in system.outputs.names:
        if f"{name}_std" in names:
            raise SpecError(
                f"The name {name}_std is repeated: results use it for the standard deviation of "
                f"{name}.\nRename one of them.",
                system.origins[f"{name}_std"],
            )


def check_white_noise(system: System) -> None:
    """A noise that drives a rate has infinite variance at an instant, so it cannot be sampled."""
    if not system.continuous:
        return
    driving = {j for _, j in system.dynamics.noise.todok()}
    partners = {j: i for i, j in system.noise_covariance.todok() if i in driving}
    partners |= {j: j for j in driving}
    for rows in (system.sensors, system.outputs):
        for i, j in sorted(rows.noise.todok()):
            if j in partners:
                noise, other = system.noises[j], system.noises[partners[j]]
                link = "" if noise == other else f"is correlated with {other}, which "
                raise SpecError(
                    f"{rows.names[i]} holds the noise {noise}, which {link}also drives a rate. "
                    "Continuous white noise has no value at an instant.\n"
                    "Use a separate noise here, or pass this one through a state with a short lag.",
                    system.origins[rows.names[i]],
                )
