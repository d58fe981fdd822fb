"""Data made as a survey makes them: a real covariate on a real map, a sample in each place, and margins from it.

Nothing here uses the product's own generator, so the estimators meet no assumption of theirs.
"""

import zlib
from dataclasses import dataclass, field
from functools import cache
from itertools import zip_longest
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse
from scipy.special import expit

from tests.support.data import data_file

# The degrees of freedom of a published margin.
_MARGIN_FREEDOM = 20
_DEPENDENCE = 0.95
_RARE = {"mean_share": 0.025, "error_share": 0.5}


@dataclass(frozen=True)
class SurveyMap:
    """The true covariates take the shapes of real, skewed columns: the two `shares`, or `rare` for a rare share."""

    table: str
    gal: str
    shares: tuple[str, str]
    rare: str
    population: str


MAPS = {
    "Georgia": SurveyMap(
        "studies/ga_tracts.csv", "studies/ga_tracts.gal", ("EP_POV", "EP_NOVEH"), "EP_CROWD", "E_TOTPOP"
    ),
    "NC": SurveyMap("nc_sids.csv", "ncCR85.gal", ("pnw74", "SID79"), "pnw74", "BIR74"),
}


@cache
def table_of(name):
    return pl.read_csv(data_file(MAPS[name].table), null_values="NA")


@cache
def gal_of(name):
    return data_file(MAPS[name].gal).read_text()


def neighbour_lists(gal):
    lines = gal.splitlines()[1:]
    return {head.split()[0]: others.split() for head, others in zip_longest(lines[::2], lines[1::2], fillvalue="")}


@cache
def field_root(name):
    lists = neighbour_lists(gal_of(name))
    return car_root({str(code): lists[str(code)] for code in table_of(name)["id"]})


def car_root(adjacency):
    """Return a root of the covariance of a conditional autoregression whose variances average 1."""
    position = {code: index for index, code in enumerate(adjacency)}
    links = [(position[code], position[other]) for code, others in adjacency.items() for other in others]
    graph = sparse.coo_array((np.ones(len(links)), tuple(zip(*links, strict=True))), (len(position),) * 2).toarray()
    covariance = np.linalg.inv(np.diag(np.maximum(graph.sum(axis=1), 1)) - _DEPENDENCE * graph)
    return np.linalg.cholesky(covariance / covariance.diagonal().mean())


@dataclass(frozen=True)
class World:
    """The slope is 1 for each standard deviation of the true share, or `log_ratio` for counts.

    `error_share` is the error's part of the observed variance. `errors` is `binomial`, or else Gaussian with variances
    that are `exact` or `noisy`.
    """

    name: str
    mean_share: float = 0.08
    error_share: float = 0.3
    errors: str = "binomial"
    # Whether samples, and the outcome's noise or counts, follow the places' populations.
    uneven: bool = False
    family: str = "gaussian"
    cases: float = 15
    log_ratio: float = 0.3
    # For counts, the standard deviation of the spatial effect. The nugget's is half that.
    effect_sd: float = 0.2
    rows_per_area: int = 1
    # The correlation with the error of a second share that has no effect, or with the outcome's error.
    second_share: float | None = None
    same_survey: float | None = None
    # The share of places whose true value is known, in place of margins.
    validated: float | None = None
    geography: str = "graph"
    fields: dict[str, Any] = field(default_factory=dict)

    @property
    def truth(self) -> float:
        return 1.0 if self.family == "gaussian" else self.log_ratio

    def request(self, place: str) -> dict[str, Any]:
        request = {"outcome": "outcome", "error_prone": [{"column": "w", "se": "w_se"}], "seed": 1}
        if self.geography == "graph":
            request["neighbours"] = {"id": "id", "gal": gal_of(place)}
        if self.geography == "points":
            request["location"] = {"x": "x", "y": "y"}
        if self.family != "gaussian":
            request |= {"family": self.family, "expected" if self.family == "poisson" else "trials": "exposure"}
        if self.rows_per_area > 1:
            request |= {"area": "id", "covariates": ["z"]}
        if self.second_share is not None:
            request["error_prone"].append({"column": "v", "se": "v_se"})
            request["error_correlations"] = [["w", "v", "correlation"]]
        if self.same_survey is not None:
            request |= {"outcome_se": "outcome_se", "error_correlations": [["w", "outcome", "correlation"]]}
        if self.validated is not None:
            request["error_prone"] = [{"column": "w", "validation": "validated"}]
        return request | self.fields

    def data(self, place: str, replicate: int) -> pl.DataFrame:
        rng = np.random.default_rng([zlib.crc32(f"{self.name}; {place}".encode()), replicate])
        return _Survey(self, place, rng).frame()


class SuppressedWorld(World):
    """Counts from 1 to 9 are withheld."""

    def request(self, place: str) -> dict[str, Any]:
        return super().request(place) | {"suppressed": {"low": 1, "high": 9, "blank": True}}

    def data(self, place: str, replicate: int) -> pl.DataFrame:
        shown = pl.when(~pl.col("outcome").is_between(1, 9)).then("outcome")
        return super().data(place, replicate).with_columns(shown)


class _Survey:
    def __init__(self, world: World, place: str, rng: np.random.Generator) -> None:
        self._world = world
        self._place = place
        self._rng = rng
        self._table = table_of(place)
        self._n = self._table.height
        population = self._table[MAPS[place].population].to_numpy().astype(float)
        self._size = population / population.mean() if world.uneven else np.ones(self._n)

    def _true_share(self, column: int) -> np.ndarray:
        source = MAPS[self._place]
        is_rare = column == 0 and self._world.mean_share == _RARE["mean_share"]
        values = self._table[source.rare if is_rare else source.shares[column]].to_numpy().astype(float)
        # No place's true share is zero, though its estimate may be.
        values = values + 0.1 * values.mean()
        return np.minimum(values * self._world.mean_share / values.mean(), 0.9)

    def _samples(self, share: np.ndarray) -> np.ndarray:
        """The sample sizes that give the error its share of the variance."""
        error_variance = share.var() * self._world.error_share / (1 - self._world.error_share)
        typical = np.mean(share * (1 - share) / self._size) / error_variance
        return np.maximum(np.round(typical * self._size), 5).astype(int)

    def _published(self, count: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An estimate and its standard error. A zero gets a small fixed margin, as the Census Bureau gives it."""
        estimate = count / samples
        variance = estimate * (1 - estimate) / (samples - 1) * self._noise(_MARGIN_FREEDOM)
        return estimate, np.sqrt(np.where(count == 0, 0.1 / samples.mean() ** 2, variance))

    def _noise(self, freedom: int) -> np.ndarray:
        return self._rng.chisquare(freedom, self._n) / freedom

    def _reading(self, share: np.ndarray, samples: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        world, rng = self._world, self._rng
        if world.errors == "binomial":
            return self._published(count, samples)
        variances = np.full(self._n, np.mean(share * (1 - share) / samples))
        if world.errors == "exact":
            variances *= rng.lognormal(-0.18, 0.6, self._n)
        published = variances * (self._noise(8) if world.errors == "noisy" else 1)
        return share + rng.normal(0, np.sqrt(variances)), np.sqrt(published)

    def _second_count(self, count, samples, share, other, correlation) -> tuple[np.ndarray, np.ndarray]:
        """A second trait among the same people, and the correlation of the two that each place's shares allow."""
        spread = np.sqrt(share * (1 - share) * other * (1 - other))
        both = np.minimum(share * other + correlation * spread, np.minimum(share, other))
        with_first = self._rng.binomial(count, both / share)
        without = self._rng.binomial(samples - count, (other - both) / (1 - share))
        # What a survey's replicate weights would give: the correlation within its own sample.
        first, second = count / samples, (with_first + without) / samples
        sample_spread = np.sqrt(first * (1 - first) * second * (1 - second))
        covariance = with_first / samples - first * second
        found = np.divide(covariance, sample_spread, out=np.zeros(self._n), where=sample_spread > 0)
        return with_first + without, np.clip(found, -1, 1)

    def frame(self) -> pl.DataFrame:
        world, rng = self._world, self._rng
        share = self._true_share(0)
        unit = share.std()
        samples = self._samples(share)
        count = rng.binomial(samples, share)
        reading, error = self._reading(share, samples, count)
        columns = {name: self._table[name] for name in ("id", "x", "y")}
        columns |= {"w": reading / unit, "w_se": error / unit, "w_true": share / unit, "size": self._size}
        if world.validated is not None:
            columns["w"] = 2 + 0.7 * columns["w"]
            columns["validated"] = np.where(rng.permutation(self._n) < world.validated * self._n, share / unit, np.nan)
        if world.second_share is not None:
            other = self._true_share(1)
            second, columns["correlation"] = self._second_count(count, samples, share, other, world.second_share)
            columns["v"], columns["v_se"] = (each / unit for each in self._published(second, samples))
        effect = field_root(self._place) @ rng.standard_normal(self._n) * (world.geography != "none")
        centred = (share - share.mean()) / unit
        if world.same_survey is not None:
            linear = centred + 0.7 * effect + rng.normal(0, 0.3, self._n)
            other = np.clip(2 * share.mean() + unit * (linear + 2), 0.005, 0.95)
            second, columns["correlation"] = self._second_count(count, samples, share, other, world.same_survey)
            columns["outcome"], columns["outcome_se"] = (each / unit for each in self._published(second, samples))
            return pl.DataFrame(columns)
        rows = np.repeat(np.arange(self._n), world.rows_per_area)
        return pl.DataFrame(columns)[rows].with_columns(**self._outcome(rows, centred, effect)).fill_nan(None)

    def _outcome(self, rows: np.ndarray, centred: np.ndarray, effect: np.ndarray) -> dict[str, np.ndarray]:
        world, rng = self._world, self._rng
        exact = rng.integers(2, size=len(rows)) * (world.rows_per_area > 1)
        nugget = rng.standard_normal(self._n)
        if world.family == "gaussian":
            linear = (centred + 0.7 * effect + 0.3 * nugget)[rows] + 0.5 * exact
            deviations = 0.6 * np.sqrt(world.rows_per_area / self._size / np.mean(1 / self._size[:, None]))[rows]
            return {"outcome": linear + rng.normal(0, deviations), "z": exact, "outcome_se": deviations}
        linear = (world.log_ratio * centred + world.effect_sd * (effect + nugget / 2))[rows] + 0.5 * exact
        cases = world.cases * self._size[rows] / world.rows_per_area
        if world.family == "poisson":
            exposure = cases
            outcome = rng.poisson(exposure * np.exp(linear))
        else:
            exposure = np.maximum(np.round(4 * cases), 1).astype(int)
            outcome = rng.binomial(exposure, expit(linear - 1.1))
        return {"outcome": outcome, "exposure": exposure, "z": exact, "linear_true": linear}


EXACT_MARGINS = World("Gaussian errors; variances exact and unequal", errors="exact")
WORLDS = [
    World("a share of 2.5%", **_RARE),
    World("a share of 8%", error_share=0.2),
    World("uneven samples and outcomes", error_share=0.4, uneven=True),
    World("Gaussian errors; variances on 8 degrees of freedom", errors="noisy"),
    EXACT_MARGINS,
    World("a share of 2.5%; Poisson, 15 cases a place", **_RARE, family="poisson"),
    World("a second share with no effect, errors correlated 0.5", second_share=0.5),
    World("an outcome from the same survey, errors correlated 0.5", same_survey=0.5),
]
# Other shapes of study.
FURTHER_WORLDS = [
    World("uneven, with `weights`", error_share=0.4, uneven=True, fields={"weights": "size"}),
    World("uneven, with `outcome_se`", error_share=0.4, uneven=True, fields={"outcome_se": "outcome_se"}),
    World("four rows in each area", rows_per_area=4),
    World("a share of 2.5%, on points", **_RARE, geography="points"),
    World("a share of 2.5%, with no map", **_RARE, geography="none"),
    World("Poisson, uneven, 15 cases a place", family="poisson", uneven=True),
    World("Poisson, 1.5 cases a place", family="poisson", cases=1.5, log_ratio=0.5),
    World(
        "Poisson, 1.5 cases a place, a large spatial effect", family="poisson", cases=1.5, effect_sd=0.8, log_ratio=0.5
    ),
    World("binomial, uneven, 15 cases a place", family="binomial", uneven=True, log_ratio=0.5),
    World("twelve binary rows in each area", family="binomial", cases=3, rows_per_area=12, log_ratio=0.7),
    World("a shifted and scaled reading, validated in 30% of places", errors="constant", validated=0.3),
]
# Counts that do not suit the corrected score.
JOINT_WORLDS = [
    SuppressedWorld("Poisson, uneven, 15 cases a place, 1 to 9 withheld", family="poisson", uneven=True),
    SuppressedWorld("a share of 2.5%; Poisson, 15 cases a place, 1 to 9 withheld", **_RARE, family="poisson"),
    World("four binary rows in each area", family="binomial", cases=1, rows_per_area=4, log_ratio=0.7),
]
