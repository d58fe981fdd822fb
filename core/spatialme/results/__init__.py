"""Result models, shared by the library, the command and the API."""

from spatialme.results.attenuation import AttenuationResult
from spatialme.results.base import Result
from spatialme.results.fit import FitResult, SensitivityResult
from spatialme.results.simulation import SimulationResult

__all__ = ["BY_KIND", "AttenuationResult", "FitResult", "Result", "SensitivityResult", "SimulationResult"]

BY_KIND: dict[str, type[Result]] = {
    "fit": FitResult,
    "sensitivity": SensitivityResult,
    "attenuation": AttenuationResult,
    "simulation": SimulationResult,
}
