"""With periods, groups and a row's own covariate, the likelihood is that of the plain stacked covariance."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import spatialme
from spatialme.estimators import joint_ml
from spatialme.joint import propagation
from spatialme.limits import DEFAULT_LIMITS
from spatialme.problem.assembly import assemble
from spatialme.requests.fit import FitSpec
from spatialme.requests.methods import JointMl
from tests.support import dense, nested

# For each, how its data are made and the fields that fit them.
STUDIES = {
    "time": ({}, {"time": "year"}),
    "eight years": ({"years": range(2010, 2018)}, {"time": "year"}),
    "time, measured once": ({"level": "place"}, {"time": "year"}),
    "nested groups": ({"years": [2010], "level": "place"}, {"groups": ["state"]}),
    "crossed groups": ({"years": [2010], "level": "place", "people": 5}, {"groups": ["state", "clinic"]}),
    "per row": ({"years": [2010], "level": "row", "people": 5}, {"per": "row"}),
    "all": ({"level": "row", "people": 2}, {"time": "year", "groups": ["state", "clinic"], "per": "row"}),
}


def stacked_log_likelihood(data, fit, level, fields, place):
    """Transcribe the model from the fit's reported parameters, for the outcomes and then the distinct readings."""
    found = {(each.name, each.other_term): each.estimate for each in fit.parameters}
    area, year = data["area"].to_numpy(), data["year"].to_numpy()
    lags, same_area = np.abs(year[:, None] - year), area[:, None] == area
    if place == "graph":
        shape = dense.car(
            nested.ADJACENCY, found.get(("dependence", None), found.get(("covariate_dependence", None), 0))
        )
    else:
        reach = found.get(("range", None), found.get(("covariate_range", None), 1))
        shape = np.exp(-np.linalg.norm(nested.POINTS[:, None] - nested.POINTS, axis=2) / reach)

    def covariance(prefix):
        def value(name, other=None):
            return found.get((prefix + name, other), 0.0)

        def over_time(part):
            changing = value(f"changing_{part}_variance") * value(f"{part}_autocorrelation") ** lags
            return value(f"{part}_variance") + changing

        matrix = shape[np.ix_(area, area)] * over_time("spatial") + same_area * over_time("residual")
        for name in fields.get("groups", []):
            matrix += value("group_variance", name) * (data[name].to_numpy()[:, None] == data[name].to_numpy())
        return matrix + value("row_variance") * np.eye(len(data))

    keys = {"place": ["area"], "period": ["area", "year"], "row": ["area", "year", "z"]}[level]
    columns = data.with_columns(**{f"year[{each}]": (pl.col("year") == each).cast(float) for each in set(year)})
    trend = np.full(len(data), found["covariate_mean", None])
    for (name, other), slope in found.items():
        if name == "covariate_slope":
            trend += slope * columns.select(pl.col(other).mean().over(keys)).to_series().to_numpy()
    slope = fit.coefficient("w").estimate
    mean = fit.coefficients[0].estimate + slope * trend
    mean += sum(each.estimate * columns[each.term].to_numpy() for each in fit.coefficients[2:])

    of_x, first = covariance("covariate_"), data.select(pl.struct(keys).is_first_distinct()).to_series().to_numpy()
    of_readings = of_x[np.ix_(first, first)] + np.diag(data["w_se"].to_numpy()[first] ** 2)
    crossed = slope * of_x[:, first]
    matrix = np.block([[covariance("") + slope**2 * of_x, crossed], [crossed.T, of_readings]])
    observed = np.r_[data["outcome"], data["w"].to_numpy()[first]]
    return stats.multivariate_normal(np.r_[mean, trend[first]], matrix).logpdf(observed)


@pytest.mark.parametrize("place", nested.MAPS)
@pytest.mark.parametrize("name", STUDIES)
def test_the_gaussian_likelihood_is_the_stacked_covariances(name, place):
    design, fields = STUDIES[name]
    data = nested.study(**design)
    # A variance on its boundary is a hair above the zero that is reported, and the outcome's a little more.
    method = {"name": "joint_ml"} | ({"residual_variance": 0.1} if name == "nested groups" else {})
    fit = nested.fit(data, method, place=place, **fields)
    literal = stacked_log_likelihood(data, fit, design.get("level", "period"), fields, place)
    assert fit.log_likelihood == pytest.approx(literal, rel=1e-8)
    assert fit.diagnostics.converged


def second_reading(data, level):
    rng = np.random.default_rng(2)
    keys = {"place": ["area"], "period": ["area", "year"], "row": ["area", "year", "z"]}[level]
    return data.with_columns(v=pl.col("w") / 2 + rng.normal(size=len(data))).with_columns(pl.first("v").over(keys))


EVERYTHING = {"time": "year", "groups": ["state", "clinic"]}
COUNTS = {"outcome": "count", "family": "poisson", "expected": "expected"}
TIMES = {"outcome": "stop", "family": "survival", "event": "event"}


@pytest.mark.parametrize(
    ("fields", "level", "kind"),
    [
        ({}, "place", "classical"),
        ({}, "row", "classical"),
        ({}, "period", "berkson"),
        (COUNTS, "period", "classical"),
        (COUNTS, "row", "berkson"),
        (TIMES, "place", "berkson"),
    ],
)
def test_the_gradient_matches_finite_differences(fields, level, kind, monkeypatch):
    monkeypatch.setattr(propagation, "_SEARCH_ERROR", 1e-4)
    monkeypatch.setattr(joint_ml, "direct", Start)
    data = second_reading(nested.study(people=2, years=(2010, 2011, 2013)), level)
    second = {"column": "v", "variance": 0.2, "kind": kind, "per": "row" if level == "row" else "place"}
    error_prone = [{"column": "w", "se": "w_se"}, second]
    spec = FitSpec(**nested.request(**EVERYTHING | fields, error_prone=error_prone))
    problem = assemble(spatialme.read_table(data), spec).problem
    start = joint_ml._maximise(problem, joint_ml.resolve(problem, JointMl(), DEFAULT_LIMITS)).maximum
    model = start.model.with_choices(two_slopes=True, free_shares=True)
    rng, box = np.random.default_rng(1), model.layout.box
    point = np.append(start.vector, np.zeros(len(model.between.fields))) + rng.uniform(0.05, 0.2, model.layout.size)
    point = np.where(box.free, np.minimum(point, box.high - 0.3), box.low)
    centre = model.evaluate(point, None, 1e-12)
    for direction in rng.uniform(-1, 1, (3, len(point))) * box.free:
        above, below = (model.evaluate(point + step * direction, centre, 1e-12) for step in (1e-4, -1e-4))
        slope = (above.log_likelihood - below.log_likelihood) / 2e-4
        assert direction @ centre.gradient == pytest.approx(slope, abs=0.01)


class Start:
    """This stands in for a search, and keeps only where it would have begun."""

    converged = True

    def __init__(self, model, starts):
        self.model = model
        self.vector = starts[0]
