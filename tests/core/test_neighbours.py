import numpy as np
import polars as pl
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import spatialme
from tests.support import dense
from tests.support.data import LISTED, XY, codes, data_file, numbers, simulated

DATA = simulated("li2009", n=64)
LINKS = {str(area): listed.split() for area, listed in zip(DATA["id"], DATA["neighbours"], strict=True)}


def fit(neighbours, data=DATA, **fields):
    request = {"outcome": "outcome", "error_prone": ["w"], "methods": [{"name": "gls", "covariance": "car"}]}
    return spatialme.fit(data, neighbours=neighbours, **request | fields)


def assert_likelihood_is_that_of(result, graph, keep=slice(None)):
    fitted = result.fits[0]
    dependence, spatial, nugget = (parameter.estimate for parameter in fitted.parameters)
    graph = graph[keep][:, keep]
    mean = fitted.coefficients[0].estimate + fitted.coefficients[1].estimate * DATA["w"][keep]
    normal = multivariate_normal(mean, spatial * dense.car(graph, dependence) + nugget * np.eye(len(graph)))
    assert fitted.log_likelihood == pytest.approx(normal.logpdf(DATA["outcome"][keep]))


def test_every_form_gives_the_same_fit_whatever_its_order():
    backwards = dict(reversed(LINKS.items()))
    gal = "0 64 grid id\r\n" + "".join(
        f"{area} {len(others)}\r\n{' '.join(others)}\r\n" for area, others in backwards.items()
    )
    forms = [
        {"adjacency": backwards},
        {"adjacency": {int(area): list(map(int, others)) for area, others in LINKS.items()}},
        {"adjacency": {area: dict.fromkeys(others, 1) for area, others in LINKS.items()}},
        {"gal": gal},
        {"column": "lists"},
        {"column": "commas"},
    ]
    data = DATA | {"lists": list(LINKS.values()), "commas": [", ".join(others) for others in LINKS.values()]}
    assert all(fit({"id": "id", **form}, data).fits == fit(LISTED).fits for form in forms)
    assert_likelihood_is_that_of(fit(LISTED), dense.adjacency(DATA))


def test_weights_enter_the_precision():
    weights = {area: {other: (int(area) + int(other)) / 10 for other in others} for area, others in LINKS.items()}
    assert_likelihood_is_that_of(
        fit({"id": "id", "adjacency": weights}), dense.adjacency(DATA) * np.add.outer(DATA["id"], DATA["id"]) / 10
    )


def test_nearest_neighbours_are_symmetrised():
    jittered = DATA | {axis: DATA[axis] + np.random.default_rng(i).uniform(0, 0.5, 64) for i, axis in enumerate("xy")}
    ranks = cdist(dense.points_of(jittered), dense.points_of(jittered)).argsort(axis=1).argsort(axis=1)
    near = (ranks >= 1) & (ranks <= 3)
    assert_likelihood_is_that_of(fit({"nearest": 3}, jittered, location=XY), (near | near.T).astype(float))


def test_dropped_areas_can_leave_islands_and_components():
    keep = ~np.isin(np.arange(64), [1, 8, *range(32, 40)])
    result = fit(LISTED, DATA | {"outcome": np.where(keep, DATA["outcome"], np.nan)})
    assert codes(result) == {"dropped_rows", "islands", "disconnected_graph", "not_corrected"}
    assert_likelihood_is_that_of(result, dense.adjacency(DATA), keep)


def test_a_real_gal_file_is_matched_by_id_not_by_row():
    table, neighbours = pl.read_csv(data_file("nc_sids.csv")), {"id": "id", "gal": data_file("ncCR85.gal").read_text()}
    model = {"outcome": "ft_sid74", "error_prone": ["ft_nw74"], "methods": None}
    as_given, reordered = fit(neighbours, table, **model), fit(neighbours, table.sort("name"), **model)
    assert [each.method for each in as_given.fits] == ["ols", "gls", "spatial_iv"]
    assert numbers(as_given["gls"]) == numbers(reordered["gls"])


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        ({"adjacency": LINKS | {"1": ["2", "9", "64"]}}, "1 lists 64, but 64 does not list 1"),
        ({"adjacency": LINKS | {"1": {"2": 3, "9": 1}}}, "same weight"),
        ({"adjacency": LINKS | {"1": ["2", "9", "X7"]}}, "lacks: X7"),
        ({"adjacency": LINKS | {"1": ["1", "2", "9"]}}, "Area 1 lists itself"),
        ({"adjacency": {}}, "No two"),
        ({"gal": "3\n1 2\n2"}, "GAL"),
        ({"column": "neighbours", "id": "x"}, "several rows"),
        ({"contiguity": "queen"}, "polygons"),
        ({"nearest": 3}, "needs a `location`"),
    ],
)
def test_faulty_neighbours_are_refused_by_name(neighbours, message):
    with pytest.raises(spatialme.InputError, match=message):
        fit({"id": "id"} | neighbours)


def test_weighted_fits_depend_on_neither_the_methods_before_them_nor_the_weights_units():
    def last_fit(unit, *methods):
        weights = {a: {b: unit * (int(a) * int(b) % 7 + 1) for b in others} for a, others in LINKS.items()}
        with_island = DATA | {"outcome": np.where(np.isin(np.arange(64), [1, 8]), np.nan, DATA["outcome"])}
        fields = {"error_prone": [{"column": "w", "variance": 0.3}], "methods": methods}
        return numbers(fit({"id": "id", "adjacency": weights}, with_island, **fields).fits[-1])

    assert (
        last_fit(1, "gls", "joint_ml") == last_fit(1, "joint_ml") == pytest.approx(last_fit(1e6, "joint_ml"), rel=1e-3)
    )


@pytest.mark.parametrize("first", [0, 1, 101])
@pytest.mark.parametrize("separator", [" ", ","])
def test_lists_are_text_and_a_lone_zero_marks_an_island(first, separator):
    lists = [[1], [0, 2], [1, 3], [2, 4], [3], None]
    texts = ["0" if others is None else separator.join(str(first + each) for each in others) for others in lists]
    lines = [f'{first + row}.0,"{text}",{row * row % 5}' for row, text in enumerate(texts)]
    result = spatialme.fit(
        "\n".join(["id,neighbours,y", *lines]).encode(), outcome="y", neighbours=LISTED, methods=["ols"]
    )
    assert (result.links, codes(result)) == (4, {"islands"})
