"""A panel of counts, and patients' times to an event, on an irregular map. Each reading's error variance is 0.5."""

import numpy as np
import polars as pl
from scipy.spatial import Delaunay

from benchmarks.validation.survey_worlds import neighbour_lists
from spatialme.problem.neighbours import from_pairs
from spatialme.spatial.car import Car
from tests.support.data import data_file

_YEARS = 10
_SLOPE = 0.3
_AUTOCORRELATION = 0.7


class Tracts:
    """Its areas have six neighbours on average, as census tracts do."""

    def __init__(self, n: int, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        triangles = Delaunay(self.rng.uniform(size=(n, 2))).simplices
        graph = from_pairs(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), n)
        lists = [" ".join(map(str, others)) for others in np.split(graph.indices + 1, graph.indptr[1:-1])]
        self.frame = pl.DataFrame({"id": np.arange(1, n + 1), "neighbours": lists})
        self._car = Car(graph)

    def effects(self, count: int) -> np.ndarray:
        """Return columns with a variance of about 1, half of which is spatial."""
        spatial = self._car.draw(np.arctanh(0.95), self.rng.standard_normal((self.frame.height, count)))
        return (spatial / spatial.std() + self.rng.standard_normal(spatial.shape)) / np.sqrt(2)

    def over_years(self) -> np.ndarray:
        """Return a lasting effect plus a changing one that is half as large, for each area and then each year."""
        changing = self.effects(_YEARS)
        for year in range(1, _YEARS):
            kept = _AUTOCORRELATION * changing[:, year - 1]
            changing[:, year] = kept + np.sqrt(1 - _AUTOCORRELATION**2) * changing[:, year]
        return (self.effects(1) + changing / 2).ravel()


def panel(areas: int, seed: int) -> pl.DataFrame:
    tracts = Tracts(areas, seed)
    true = tracts.over_years()
    expected = np.repeat(tracts.rng.lognormal(np.log(15), 0.5, areas), _YEARS)
    return tracts.frame[np.repeat(np.arange(areas), _YEARS)].with_columns(
        year=np.tile(2010 + np.arange(_YEARS), areas),
        w=tracts.rng.normal(true, np.sqrt(0.5)),
        expected=expected,
        outcome=tracts.rng.poisson(expected * np.exp(_SLOPE * true + 0.2 * tracts.over_years())),
    )


def patients(count: int, seed: int, areas: int = 3000) -> pl.DataFrame:
    """Their times are Weibull's, in whole days, and about half are censored."""
    tracts = Tracts(areas, seed)
    rng = tracts.rng
    true, frailty = tracts.effects(2).T
    area = np.append(np.arange(areas), rng.integers(areas, size=count - areas))
    age = rng.standard_normal(count)
    sex = rng.integers(2, size=count)
    hazards = np.exp((_SLOPE * true + 0.2 * frailty)[area] + 0.5 * age + 0.2 * sex)
    times = 2000 * (rng.exponential(size=count) / hazards) ** (1 / 1.3)
    ends = rng.uniform(0, 3650, count)
    return tracts.frame.with_columns(w=rng.normal(true, np.sqrt(0.5)))[area].with_columns(
        age=age, sex=sex, outcome=np.ceil(np.minimum(times, ends)), event=(times <= ends).astype(int)
    )


def glasgow() -> pl.DataFrame:
    """These are the real admissions, with `pm10` as the covariate. A tenth of its variance is called error."""
    frame = pl.read_csv(data_file("studies/glasgow_panel.csv"))
    lists = neighbour_lists(data_file("studies/glasgow_panel.gal").read_text())
    scaled = pl.col("pm10") / pl.col("pm10").std() * np.sqrt(5)
    neighbours = pl.col("id").replace_strict({code: " ".join(others) for code, others in lists.items()})
    return frame.select("id", "year", "expected", "jsa", "price", outcome="observed", w=scaled, neighbours=neighbours)
