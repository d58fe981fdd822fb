"""Bad requests, for the library and the API alike: columns, fields, the code, and words the message must hold."""

from tests.support.data import simulated

DATA = {name: values.tolist() for name, values in simulated(n=60, covariate_range=15).items()}
COUNTS = DATA | {"outcome": list(range(60)), "e": [5] * 60}
POISSON = {"family": "poisson", "expected": "e"}


def changed(name, row, value, data=DATA):
    return data | {name: [value if index == row else cell for index, cell in enumerate(data[name], 1)]}


def knots(outcome, covariate):
    return {"methods": [{"name": "semiparametric", "outcome_knots": outcome, "covariate_knots": covariate}]}


def error(**fields):
    return {"error_prone": [{"column": "w", **fields}]}


SQUARE = [[0, 0], [0, 70], [70, 0], [70, 70], [30, 40]]
AREAS = DATA | {"a": [row // 2 for row in range(60)]}
PAIRED = AREAS | {"w": [DATA["w"][row - row % 2] for row in range(60)]}
TIMED = DATA | {"outcome": list(range(1, 61)), "d": [1, 0] * 30, "from": [0] * 60}
SURVIVAL = {"family": "survival", "event": "d"}
YEARLY = AREAS | {"year": [2010, 2011] * 30}
REFUSALS = {
    "negative time": (changed("outcome", 4, -1, TIMED), SURVIVAL, "invalid_time", "negative in row 4"),
    "event of 2": (changed("d", 5, 2, TIMED), SURVIVAL, "invalid_event", "neither 0 nor 1 in row 5"),
    "no events": (TIMED | {"d": [0] * 60}, SURVIVAL, "invalid_event", "no events"),
    "entry after the end": (changed("from", 3, 9, TIMED), SURVIVAL | {"entry": "from"}, "invalid_time", "row 3"),
    "survival without events": (TIMED, {"family": "survival"}, "invalid_request", "`event`"),
    "events as words": (TIMED | {"d": ["dead", "alive"] * 30}, SURVIVAL, "not_a_number", "Code an event as 1"),
    "covariate of the time alone": (
        TIMED | {"from": [0] * 30 + [30] * 30, "late": [0] * 30 + [1] * 30},
        SURVIVAL | {"entry": "from", "covariates": ["late"]},
        "collinear_columns",
        "baseline hazard",
    ),
    "measured in one period": (
        YEARLY | {"w": [None if row % 2 else cell for row, cell in enumerate(DATA["w"])]},
        {"area": "a", "time": "year"},
        "invalid_time",
        "only one period of each place",
    ),
    "national covariate": (
        YEARLY | {"price": [3, 5] * 30},
        {"area": "a", "time": "year", "covariates": ["price"]},
        "collinear_columns",
        "same in every place",
    ),
    "events without survival": (TIMED, {"event": "d"}, "invalid_request", "`family: survival`"),
    "gaussian method on times": (TIMED, SURVIVAL | {"methods": ["gls"]}, "method_not_applicable", "times to an event"),
    "panel without its time": (YEARLY, {"area": "a"}, "varies_within_area", "`time`"),
    "one period": (DATA | {"year": [2010] * 60}, {"time": "year"}, "invalid_time", "one period"),
    "text for a period": (YEARLY | {"year": ["2010", "later"] * 30}, {"time": "year"}, "invalid_time", "rows 2, 4"),
    "instrument in a panel": (
        YEARLY,
        {"area": "a", "time": "year", "methods": ["spatial_iv"]},
        "method_not_applicable",
        "`time`",
    ),
    "two groups": (YEARLY, {"groups": ["year"]}, "invalid_group", "`categories`"),
    "a group for each row": (DATA, {"groups": ["id"]}, "invalid_group", "of its own"),
    "measurement varies in its area": (AREAS, {"area": "a"}, "varies_within_area", "`repeats`"),
    "one area": (DATA | {"a": [1] * 60}, {"area": "a", "error_prone": []}, "too_few_rows", "Too few areas"),
    "spline with areas": (PAIRED, {"area": "a", "methods": ["gam"]}, "method_not_applicable", "`area`. Use"),
    "two steps with weights": (DATA, {"weights": "x", "methods": ["moments"]}, "method_not_applicable", "`weights`"),
    "spline with gaps": (
        changed("w", 3, None),
        {"incomplete": "keep", "methods": ["semiparametric"]},
        "method_not_applicable",
        "`incomplete: keep`",
    ),
    "zero weight": (changed("w_se", 9, 0), {"weights": "w_se"}, "invalid_weight", "row 9"),
    "zero outcome error": (changed("w_se", 9, 0), {"outcome_se": "w_se"}, "invalid_error", "row 9"),
    "weights and errors": (DATA, {"weights": "x", "outcome_se": "x"}, "invalid_request", "not both"),
    "weighted counts": (COUNTS, POISSON | {"weights": "e"}, "invalid_request", "Gaussian"),
    "counts without trials": (COUNTS, {"family": "binomial"}, "invalid_count", "`trials`"),
    "no complete row": (
        DATA | {"w": DATA["w"][:30] + [None] * 30, "outcome": [None] * 30 + DATA["outcome"][30:]},
        {},
        "too_few_rows",
        "`incomplete: keep`",
    ),
    "two error-prone factors": (
        DATA,
        {"error_prone": ["w", "w_true"], "interactions": [["w", "w_true"]]},
        "invalid_interaction",
        "At most one",
    ),
    "instrument with an interaction": (
        DATA,
        {"interactions": [["w", "w_true"]], "methods": ["spatial_iv"]},
        "method_not_applicable",
        "`interactions`",
    ),
    "unused category": (DATA, {"categories": {"id": None}}, "invalid_category", "`covariates`"),
    "unknown reference": (
        DATA | {"g": [1, 2] * 30},
        {"covariates": ["g"], "categories": {"g": 3}},
        "invalid_category",
        "one of: 1, 2",
    ),
    "suppressed measurements": (DATA, {"suppressed": {"low": 1, "high": 9}}, "invalid_request", "for counts"),
    "classical correction of a prediction": (
        DATA,
        error(variance=0.1, kind="berkson") | {"methods": ["moments"]},
        "method_not_applicable",
        "`kind: berkson`",
    ),
    "confounding without a map": (
        DATA,
        error(variance=0.1) | {"location": None, "methods": [{"name": "joint_ml", "confounding": True}]},
        "method_not_applicable",
        "`confounding` needs",
    ),
    "error of a smooth estimate": (DATA, error(variance=50), "error_variance_too_large", "`kind: berkson`"),
    "range without a map": (
        DATA,
        error(variance=0.1) | {"location": None, "methods": [{"name": "joint_ml", "range": 3}]},
        "method_not_applicable",
        "`range` needs",
    ),
    "missing column": (DATA, {"outcome": "outcom"}, "unknown_column", "closest are: outcome"),
    "text in a number column": (changed("w", 7, "high"), {}, "not_a_number", "row 7"),
    "suppressed covariate": (changed("w_true", 3, "<5"), {"covariates": ["w_true"]}, "not_a_number", "suppressed"),
    "constant covariate": (DATA | {"w": [1] * 60}, {}, "constant_column", "'w' is constant"),
    "collinear covariate": (
        DATA | {"z": [2 * w + 1 for w in DATA["w"]]},
        {"covariates": ["z"]},
        "collinear_columns",
        "'z'",
    ),
    "coordinate as covariate": (DATA, {"covariates": ["x"]}, "collinear_columns", "coordinates"),
    "too few rows": ({name: values[:3] for name, values in DATA.items()}, {}, "too_few_rows", "Too few rows"),
    "too few locations": (DATA | {"x": [0, 0, 1] * 20, "y": [0, 1, 0] * 20}, {}, "too_few_locations", "distinct"),
    "collinear locations": (DATA | {"y": [3 * x for x in DATA["x"]]}, {}, "collinear_locations", "collinear"),
    "equal counts of knots": (DATA, knots(20, 20), "equal_bases", "equal bases"),
    "equal knots": (DATA, knots(SQUARE, SQUARE[::-1]), "equal_bases", "equal bases"),
    "latitude of 95": (changed("y", 2, 95), {"location": {"lon": "x", "lat": "y"}}, "invalid_latitude", "row 2"),
    "no geography": (DATA, {"location": None}, "method_not_applicable", "location"),
    "unknown field": (DATA, {"covariate": ["x"]}, "invalid_request", "/covariate"),
    "unknown option": (DATA, {"methods": [{"name": "gam", "knots": 3}]}, "invalid_request", "/methods/0/knots"),
    "unknown method": (DATA, {"methods": ["lme"]}, "invalid_request", "spatial_iv"),
    "ragged columns": (DATA | {"x": [1]}, {}, "ragged_columns", "'x' has 1"),
    "no error variance": (DATA, {"methods": ["joint_ml"]}, "method_not_applicable", "`variance`"),
    "error beyond the variance": (DATA, error(variance=50), "error_variance_too_large", "whole variance"),
    "margin without its level": (DATA, error(moe="w_se"), "invalid_request", "moe_level"),
    "negative standard error": (changed("w_se", 4, -1), error(se="w_se"), "invalid_error", "row 4"),
    "car without neighbours": (
        DATA,
        {"methods": [{"name": "gls", "covariance": "car"}]},
        "method_not_applicable",
        "neighbours",
    ),
    "negative count": (changed("outcome", 5, -1, COUNTS), POISSON, "invalid_count", "negative in row 5"),
    "fractional count": (changed("outcome", 6, 1.5, COUNTS), POISSON, "invalid_count", "fractional in row 6"),
    "zero expected": (changed("e", 8, 0, COUNTS), POISSON, "invalid_exposure", "row 8"),
    "more than the trials": (COUNTS, {"family": "binomial", "trials": "e"}, "invalid_count", "rows 7, 8"),
    "gaussian method on counts": (COUNTS, POISSON | {"methods": ["gls"]}, "method_not_applicable", "`joint_ml`"),
    "log of zero": (
        COUNTS,
        {"outcome": {"observed": "outcome", "expected": "e", "transform": "log"}},
        "log_of_zero",
        "row 1",
    ),
}
