"""The library's entry points. Keywords are the fields of the matching HTTP request.

`data` is a path, a `Table` from `read_table`, a dict of columns, or a pandas or polars frame.
`progress` is called with the fraction done.
"""

from typing import Any

import polars as pl

from spatialme.analyses import simulation
from spatialme.analyses.attenuation import Attenuation
from spatialme.analyses.base import Progress
from spatialme.analyses.fitting import Fitting
from spatialme.analyses.sensitivity import Sensitivity
from spatialme.limits import DEFAULT_LIMITS, Limits
from spatialme.requests.attenuation import AttenuationSpec
from spatialme.requests.base import parse
from spatialme.requests.fit import FitSpec, SensitivitySpec
from spatialme.requests.simulation import GenerationSpec, SimulationSpec
from spatialme.results.attenuation import AttenuationResult
from spatialme.results.fit import FitResult, SensitivityResult
from spatialme.results.simulation import SimulationResult
from spatialme.tables.reading import read_table
from spatialme.tables.table import Table


def fit(data: Any, *, progress: Progress | None = None, limits: Limits = DEFAULT_LIMITS, **fields: Any) -> FitResult:
    """Regress an outcome on covariates measured with error, by naive and corrected methods."""
    return Fitting(parse(FitSpec, fields), read_table(data, limits=limits), limits).run(progress)


def sensitivity(
    data: Any, *, progress: Progress | None = None, limits: Limits = DEFAULT_LIMITS, **fields: Any
) -> SensitivityResult:
    """Repeat a fit over a grid of error variances."""
    return Sensitivity(parse(SensitivitySpec, fields), read_table(data, limits=limits), limits).run(progress)


def attenuation(
    data: Any = None, *, progress: Progress | None = None, limits: Limits = DEFAULT_LIMITS, **fields: Any
) -> AttenuationResult:
    """The naive fit's expected bias, on a `grid` or on the map in `data`."""
    return Attenuation(parse(AttenuationSpec, fields), _map(data, limits), limits).run(progress)


def simulate(
    data: Any = None, *, progress: Progress | None = None, limits: Limits = DEFAULT_LIMITS, **fields: Any
) -> SimulationResult:
    """Run methods on replicates with known truth. `data` is the map of a `custom` design."""
    return simulation.Simulation(parse(SimulationSpec, fields), _map(data, limits), limits).run(progress)


def generate(data: Any = None, *, limits: Limits = DEFAULT_LIMITS, **fields: Any) -> pl.DataFrame:
    """One simulated data set, with the true covariate beside the observed one."""
    return simulation.generate(parse(GenerationSpec, fields), _map(data, limits), limits)


def _map(data: Any, limits: Limits) -> Table | None:
    return None if data is None else read_table(data, limits=limits)
