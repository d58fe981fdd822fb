"""Files in the forms of official downloads. Each holds the 48 areas of clean.csv."""

import pytest

import spatialme
from spatialme.tables.table import Table
from tests.support.data import FILES, case, codes, numbers

DEGREES = {"location": {"lon": "lon", "lat": "lat"}}
MARGIN = {"error_prone": [{"column": "poverty", "moe": "poverty_moe", "moe_level": 0.9}], "methods": ["joint_ml"]}


def fit(name, options=None, **fields):
    """Through the stored form."""
    table = Table.from_bytes(spatialme.read_table(FILES / name, **options or {}).to_bytes())
    return spatialme.fit(
        table, **{"outcome": "rate", "error_prone": ["poverty"], "methods": ["ols"], "seed": 1} | fields
    )


def slope(result):
    return result.fits[0].coefficients[1].estimate


def spatial(name, **fields):
    return fit(name, methods=["gls"], **fields)


def gal(name, **fields):
    return {"gal": (FILES / name).read_text(), **fields}


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("clean.csv", None),
        ("wonder-subtotals.txt", "rows_skipped"),
        ("long-names-empty-columns.csv", None),
        ("acs-label-row.csv", "rows_skipped"),
        ("acs-download.zip", "file_chosen"),
        ("repeated-unused-columns.csv", None),
        ("r-write-table.txt", "row_names"),
        ("percent-signs.csv", "numbers_decorated"),
        ("percent-covariate.csv", None),
        ("eurostat-flags.tsv", "flagged_values"),
        *((name, None) for name in ("loose.dbf", "stata.dta", "spss.sav", "sas.sas7bdat", "sas.xpt")),
        *((name, None) for name in ("census-api.json", "records.json")),
    ],
)
def test_a_table_gives_the_clean_slope(name, warning):
    result = fit(name)
    assert (result.n, result.dropped_rows, slope(result)) == (48, 0, pytest.approx(1.4864, abs=5e-5))
    assert codes(result) - {"not_corrected"} == {warning} - {None}


@pytest.mark.parametrize(
    "name",
    [
        "hairline-gaps.geojson",
        "web-mercator.gpkg",
        "loose.shp",
        "geoparquet.parquet",
        "multisurface.gpkg",
        "flatgeobuf.fgb",
    ],
)
def test_a_map_gives_the_clean_links_and_distances(name):
    assert [fit(name, neighbours={"contiguity": rule}).links for rule in ("queen", "rook")] == [152, 82]
    found, clean = (
        spatial(each).observations().sort("outcome", "observed_poverty") for each in (name, "clean.geojson")
    )
    assert found["x", "y", "fitted"].to_numpy() == pytest.approx(clean["x", "y", "fitted"].to_numpy(), abs=1e-4)


def test_points_as_text_are_locations():
    assert spatial("wkt-point.csv").fits == spatial("clean.csv", **DEGREES).fits


@pytest.mark.parametrize(
    ("name", "neighbours"),
    [
        ("three-digit-neighbours.csv", {"id": "code", "column": "neighbours"}),
        ("decimal-ids.csv", gal("decimal-ids.gal", id="code")),
        ("id-NA.csv", gal("id-NA.gal", id="code")),
        ("clean.csv", gal("neighbours.gwt", id="code")),
        *(
            ("clean.csv", gal(name, **named))
            for name in ("neighbours-winbugs.txt", "neighbours-inla.adj")
            for named in ({}, {"id": "code"})
        ),
    ],
)
def test_neighbours_are_those_of_the_clean_graph(name, neighbours):
    options = {"methods": [{"name": "gls", "dependence": 0.8, "spatial_variance": 30}]}
    result, clean = (
        fit(name, neighbours=neighbours, **options),
        fit("clean.csv", neighbours=gal("clean.gal", id="code"), **options),
    )
    assert result.links == 82
    assert numbers(result.fits[0]) == pytest.approx(numbers(clean.fits[0]))
    assert ("matched_by_row" in codes(result)) == (name == "clean.csv" and "01001" not in neighbours["gal"])


def test_ids_come_back_as_they_were_written():
    ids = fit("decimal-ids.csv", neighbours=gal("decimal-ids.gal", id="code")).observations()["id"]
    assert ids[:2].to_list() == ["5350001.00", "5350001.10"]


def test_a_gal_header_that_names_another_column_warns():
    (notice,) = (each for each in case("gal-wrong-id", methods=["ols"]).warnings if each.code == "gal_id_mismatch")
    assert "set `id` to 'POLY_ID'" in notice.message


def test_thousands_in_text_cells_follow_the_workbooks_decimal_mark():
    row = fit("xlsx-text-thousands-points.xlsx", covariates=["population"]).fits[0].coefficient("population")
    assert row.estimate == pytest.approx(1.3083e-05, rel=1e-4)


def test_percentages_are_one_term():
    terms = [row.term for row in fit("percent-covariate.csv", covariates=["smokers"]).fits[0].coefficients]
    assert terms[1:] == ["poverty", "smokers"]


def test_a_missing_code_matches_by_value():
    result = fit("sentinel-999-point-0.csv", {"missing": ["-999"]})
    assert (result.n, slope(result)) == (47, pytest.approx(1.4648, abs=5e-5))


def test_a_controlled_estimate_has_no_error():
    clean = spatialme.read_table(FILES / "clean.csv").frame
    stars = ["*****" in line for line in (FILES / "acs-controlled-moe.csv").read_text().splitlines()[1:]]
    by_hand = clean.with_columns(clean["poverty_moe"].scatter([row for row, star in enumerate(stars) if star], 0))
    result = fit("acs-controlled-moe.csv", **MARGIN)
    assert (result.n, result.fits) == (48, spatialme.fit(by_hand, outcome="rate", seed=1, **MARGIN).fits)
    assert "suppressed_cells" not in codes(result)
    with pytest.raises(spatialme.InputError, match="suppressed cells"):
        fit("acs-controlled-moe.csv", outcome="poverty_moe")


def test_top_coded_cells_are_named_with_their_spelling():
    with pytest.raises(spatialme.InputError, match=r"top-coded.* rows 34, 48.*'29.0\+'.* drops those rows"):
        fit("acs-top-coded.csv")
    assert fit("acs-top-coded.csv", {"missing": ["29.0+"]}).n == 46


@pytest.mark.parametrize("options", [{}, {"header_row": 3}])
def test_stacked_headers_are_combined(options):
    result = fit("stacked-header.xlsx", options, error_prone=["poverty Score"])
    assert (result.n, slope(result)) == (48, pytest.approx(1.4864, abs=5e-5))


def test_a_repeated_name_is_refused_only_when_it_is_used():
    with pytest.raises(spatialme.InputError, match=r"named '95% CI - Low'.*Low \(1\), 95% CI - Low \(2\)"):
        fit("repeated-unused-columns.csv", covariates=["95% CI - Low"])


def test_years_can_name_columns():
    assert slope(fit("year-columns.csv", outcome="2019", error_prone=["2020"])) == pytest.approx(1.4864, abs=5e-5)


def test_an_r_object_is_named_with_how_to_export_it():
    with pytest.raises(spatialme.InputError, match=r"R object.*write.csv"):
        fit("r.rds")


def test_three_files_join_to_the_clean_map():
    table = spatialme.join(
        FILES / "join-health.csv", FILES / "join-covariate.csv", left_on="CountyFIPS", right_on="GEO_ID"
    )
    table = spatialme.join(table, FILES / "join-boundaries.geojson", left_on="CountyFIPS", right_on="GEOID")
    fields = MARGIN | {"neighbours": {"contiguity": "queen"}}
    result = spatialme.fit(table, outcome="rate", seed=1, **fields)
    assert result.links == 152
    assert numbers(result.fits[0]) == pytest.approx(numbers(fit("clean.geojson", **fields).fits[0]), rel=1e-4)
    assert "codes_matched" in codes(result)
