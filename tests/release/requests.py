"""A spread of requests whose answers must last: every method, family, map and account of the error."""

import numpy as np
import polars as pl

import spatialme
from tests.support.data import LISTED, NY, XY, data_file, simulated

POISSON = {"family": "poisson", "expected": "expected"}
BINOMIAL = {"family": "binomial", "trials": "trials"}
TWO_STEP = ["moments", "transformation"]


def _gal(name):
    return {"neighbours": {"id": "id", "gal": data_file(name).read_text()}}


def _new_york(error, **fields):
    model = {"outcome": "Z", "error_prone": [{"column": "PCTOWNHOME", **error}], "covariates": ["PCTAGE65P"]}
    return NY, model | fields


def _carolina(**fields):
    table = pl.read_csv(data_file("nc_sids.csv")).with_columns(region=pl.format("r{}", "L_id"))
    return table, {"outcome": "ft_sid74", "error_prone": [{"column": "pnw74", "se": "pnw74_se"}]} | fields


def _drawn(design, error, **fields):
    terms = ["w", "w2"][: design.get("error_prone_count", 1)]
    noisy = [
        {"column": term} | {key: value.format(term) if key == "se" else value for key, value in error.items()}
        for term in terms
    ]
    return simulated(**design), {"outcome": "outcome", "error_prone": noisy} | fields


def _with_holes():
    data, fields = _drawn({"name": "li2009", "n": 100}, {"variance": 0.5}, neighbours=LISTED)
    data["outcome"][[3, 40]] = data["w"][[7, 77]] = np.nan
    return data, fields


def _with_twins():
    data, fields = _drawn({"name": "huque2014", "covariate_range": 15}, {"variance": 0.2}, location=XY)
    for axis in "xy":
        data[axis][:10] = data[axis][10:20]
    return data, fields


def _with_outcome_errors():
    data, fields = _drawn(_GRID | {"population_spread": 1}, {"se": "{}_se"}, neighbours=LISTED, outcome_se="outcome_se")
    return data | {"outcome_se": np.sqrt(1 / data["population"] / np.mean(1 / data["population"]))}, fields


def _joint(**options):
    return {"name": "joint_ml", **options}


_DEATHS = {"outcome": "SID74", "family": "poisson", "expected": "expected74"}
_SMALL = {"low": 1, "high": 4}
_GRID = {"name": "li2009", "n": 144}
_POINTS = {"name": "huque2014", "n": 120, "covariate_range": 15}
FITS = {
    "new york, points": lambda: _new_york({}, location=XY),
    "new york, points, known error": lambda: _new_york(
        {"variance": 0.01}, location=XY, methods=["gls", *TWO_STEP, "joint_ml", _joint(shared_correlation=False)]
    ),
    "new york, graph": lambda: _new_york({"variance": 0.01}, **_gal("NY_nb.gal")),
    "new york, no map": lambda: _new_york({}, methods=["ols"]),
    "carolina, degrees": lambda: _carolina(location={"lon": "lon", "lat": "lat"}, covariates=["region"]),
    "carolina, ratio": lambda: _carolina(
        outcome={"observed": "SID74", "expected": "expected74", "transform": "sqrt"}, **_gal("ncCR85.gal")
    ),
    "carolina, poisson, graph": lambda: _carolina(**_DEATHS, **_gal("ncCR85.gal"), covariates=["region"]),
    "carolina, poisson, points": lambda: _carolina(**_DEATHS, location=XY),
    "carolina, binomial": lambda: _carolina(outcome="SID74", family="binomial", trials="BIR74", location=XY),
    "carolina, nearest": lambda: _carolina(
        location=XY, neighbours={"nearest": 4}, methods=[{"name": n, "covariance": "car"} for n in ("gls", "joint_ml")]
    ),
    "smooth covariate": lambda: _drawn({"name": "huque2016", "n": 200}, {"variance": 0.5}, location=XY),
    "other kernels": lambda: _drawn(
        _POINTS,
        {"variance": 0.2},
        location=XY,
        methods=[
            {"name": "gls", "covariance": "matern", "likelihood": "reml"},
            {"name": "gls", "solver": "vecchia"},
            {"name": "spatial_iv", "solver": "vecchia"},
            {"name": "moments", "naive": "ols", "blocks": 3},
            _joint(covariance="gaussian"),
            _joint(covariance="matern", smoothness=2.5),
        ],
    ),
    "fixed parameters": lambda: _drawn(
        _POINTS,
        {"variance": 0.2},
        location=XY,
        methods=[
            {"name": "gls", "range": 5, "residual_variance": 0.5},
            _joint(range=10),
            _joint(range=10, algorithm="em"),
            _joint(spatial_variance=0.5, covariate_residual_variance=0.1),
            _joint(residual_variance=0, covariate_residual_variance=0),
        ],
    ),
    "errors by row": lambda: _drawn(_GRID | {"error_spread": 1}, {"se": "{}_se"}, neighbours=LISTED),
    "repeats": lambda: _drawn(
        _GRID | {"repeats": 2}, {"repeats": ["w_repeat2"]}, neighbours=LISTED, methods=[*TWO_STEP, "joint_ml"]
    ),
    "two covariates": lambda: _drawn(_POINTS | {"error_prone_count": 2}, {"se": "{}_se"}, location=XY),
    "two covariates, counts": lambda: _drawn(
        _GRID | {"error_prone_count": 2, "family": "poisson"}, {"variance": 0.5}, neighbours=LISTED, **POISSON
    ),
    "binomial grid": lambda: _drawn(_GRID | {"family": "binomial"}, {"variance": 0.5}, neighbours=LISTED, **BINOMIAL),
    "no error": lambda: _drawn(_GRID, {"variance": 0}, neighbours=LISTED, methods=["joint_ml"]),
    "dropped rows": _with_holes,
    "repeated locations": _with_twins,
    "rows in areas": lambda: _drawn(
        _GRID | {"rows_per_area": 4, "exact_slope": 0.3}, {"se": "{}_se"}, neighbours=LISTED, covariates=["z"]
    ),
    "rows in areas, no map": lambda: _drawn(_GRID | {"rows_per_area": 3}, {"variance": 0.5}, area="id"),
    "binary rows in areas": lambda: _drawn(
        _GRID | {"rows_per_area": 30, "family": "binomial", "trials": 1},
        {"variance": 0.5},
        neighbours=LISTED,
        family="binomial",
    ),
    "weights": lambda: _drawn(_POINTS | {"population_spread": 1}, {"se": "{}_se"}, location=XY, weights="population"),
    "outcome's errors": _with_outcome_errors,
    "incomplete rows": lambda: _drawn(
        _GRID | {"missing_covariate": 0.2, "missing_outcome": 0.1},
        {"se": "{}_se"},
        neighbours=LISTED,
        incomplete="keep",
    ),
    "monitors": lambda: _drawn(_POINTS | {"monitors": 0.4}, {"variance": 0.2}, location=XY, incomplete="keep"),
    "interaction": lambda: _drawn(
        _GRID | {"interaction": 0.3}, {"variance": 0.5}, neighbours=LISTED, interactions=[["w", "z"]]
    ),
    "suppressed counts": lambda: _drawn(
        _GRID | {"family": "poisson", "expected": 6, "suppressed": _SMALL},
        {"variance": 0.5},
        neighbours=LISTED,
        suppressed=_SMALL,
        **POISSON,
    ),
    "prediction": lambda: _drawn(
        _GRID | {"error_kind": "berkson"}, {"se": "{}_se", "kind": "berkson"}, neighbours=LISTED
    ),
    "no map": lambda: _drawn(_GRID | {"error_spread": 0.5}, {"se": "{}_se"}),
    "many points": lambda: _drawn({"name": "jsm2014", "n": 450}, {"variance": 0.2}, location=XY, methods=["joint_ml"]),
}
_SHOWN_ROWS = 5


def _fit_answer(fit):
    return {
        "label": fit.label,
        "status": fit.status,
        "coefficients": {row.term: [row.estimate, row.se] for row in fit.coefficients},
        "parameters": sorted({parameter.name for parameter in fit.parameters}),
        "log_likelihood": fit.log_likelihood,
    }


def fit_answer(name):
    data, fields = FITS[name]()
    result = spatialme.fit(data, **fields, seed=1)
    rows = result.observations().group_by("label", maintain_order=True).head(_SHOWN_ROWS)
    return {
        "n": [result.n, result.dropped_rows],
        "fits": [_fit_answer(fit) for fit in result.fits],
        "columns": result.observations().columns,
        "rows": rows.to_dict(as_series=False),
    }


def sensitivity_answer():
    data, fields = _new_york({}, **_gal("NY_nb.gal"))
    result = spatialme.sensitivity(data, **fields, error_variances=[0, 0.01, 1], seed=1)
    return [[_fit_answer(fit) for fit in point.fits] for point in result.points]


def simulation_answer():
    design = {"name": "li2009", "n": 49, "error_spread": 0.5}
    (cell,) = spatialme.simulate(design=design, methods=["gls", "joint_ml"], replicates=3, seed=1).cells
    return {method.label: [method.coefficient("w").mean, method.coefficient("w").mean_se] for method in cell.methods}


def attenuation_answer():
    (curve,) = spatialme.attenuation(NY, location=XY, ranges=[5], error_variances=[0.5]).curves
    return [curve.points[0].ols_factor, curve.points[0].gls_factor, curve.points[0].naive_limits.slope]
