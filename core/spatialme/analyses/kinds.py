"""The kinds of analysis by name, for callers that treat them all alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spatialme.analyses.attenuation import Attenuation
from spatialme.analyses.base import Analysis
from spatialme.analyses.fitting import Fitting
from spatialme.analyses.sensitivity import Sensitivity
from spatialme.analyses.simulation import Simulation
from spatialme.limits import Limits
from spatialme.requests.attenuation import AttenuationSpec
from spatialme.requests.base import Request
from spatialme.requests.fit import FitSpec, SensitivitySpec
from spatialme.requests.simulation import SimulationSpec
from spatialme.results.base import Result


@dataclass(frozen=True)
class Kind:
    spec: type[Request]
    analysis: Callable[[Any, Any, Limits], Analysis[Result]]


KINDS = {
    "fit": Kind(FitSpec, Fitting),
    "sensitivity": Kind(SensitivitySpec, Sensitivity),
    "attenuation": Kind(AttenuationSpec, Attenuation),
    "simulation": Kind(SimulationSpec, Simulation),
}
