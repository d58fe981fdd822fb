import csv
import io
import re

import pytest

import spatialme
from spatialme.tables.writing import csv_pieces
from tests.support.data import LISTED, MODEL, NY, NY_FIT, simulated


def pictures(page):
    return re.findall(r'<img src="data:image/[^"]+" alt="([^"]+)"', page)


def test_a_fits_report_is_complete_and_self_contained():
    result = spatialme.fit(NY, **NY_FIT | {"covariates": []})
    page = spatialme.render_report(result)
    assert pictures(page) == ["Naive and corrected slopes", "Maps", "Variograms"]
    assert page.index('class="opening"') < page.index("<h2>Summary") < page.index("<h2>Notes")
    for words in (
        f"{result['spatial_iv'].coefficients[1].estimate:.4g}",
        "The fit to report is spatial_iv",
        "not been peer-reviewed",
        "Biometrics",
        "seed 1.",
    ):
        assert words in page
    assert not re.search(r"<script|https?://|(src|href)=\"(?!data:)", page)


def test_every_other_kind_has_its_plot():
    results = [
        spatialme.sensitivity(simulated(), **MODEL, methods=["ols", "moments"], error_variances=[0, 0.2, 99]),
        spatialme.attenuation(grid={"rows": 5, "columns": 5}),
        spatialme.simulate(
            design={"name": "huque2014", "covariate_spatial_variance": 0},
            methods=["ols", "moments"],
            replicates=2,
            seed=1,
        ),
    ]
    assert [len(pictures(spatialme.render_report(result))) for result in results] == [1, 1, 1]


def test_counts_on_a_graph_and_a_fit_with_no_estimate_still_have_a_report():
    counts = simulated("li2009", n=49, family="poisson")
    result = spatialme.fit(
        counts, **MODEL | {"location": None}, neighbours=LISTED, family="poisson", expected="expected"
    )
    assert "rate ratio" in spatialme.render_report(result)
    nothing = spatialme.fit(simulated(covariate_spatial_variance=0), **MODEL, methods=["moments"])
    assert "moments could not give an estimate" in spatialme.render_report(nothing)


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1", r"$\frac{$ 温度"])
def test_names_stay_text_in_the_report_and_the_csv(name):
    data = simulated("li2009", n=49)
    data |= {name: data["w"], "key": [f"=cmd{i}" for i in range(49)]}
    fields = {
        "error_prone": [name],
        "neighbours": {"id": "key", "nearest": 3},
        "methods": [{"name": "gls", "label": name}],
    }
    result = spatialme.fit(data, **MODEL | fields)
    page = spatialme.render_report(result)
    assert "<script" not in page
    assert name.replace("<", "&lt;").replace(">", "&gt;") in page
    cells = [
        cell for row in csv.reader(io.StringIO(b"".join(csv_pieces(result.observations())).decode())) for cell in row
    ]
    assert f"observed_{name}" in cells
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
