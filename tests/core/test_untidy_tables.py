"""Random tables, written in the forms of official downloads, read back equal."""

import csv
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import spatialme
from spatialme.tables.table import Table
from tests.support.data import codes
from tests.support.files import workbook, zipped

NAMES = ["name", "code", "count", "share", "money"]
CODES = [
    lambda k: f"{1001 + 2 * k:05}",
    lambda k: f"{101 + k // 2}.{k % 2}0",
    lambda k: f"0500000US{1001 + k:05}",
    lambda k: f"{102 + k} {109 + k}",
    lambda k: f"{chr(78 + k // 26)}{chr(65 + k % 26)}",
]
SHARES = ["{}", "{}%", "{} %", "±{}", "+/-{}", "{} p", "{} (Unreliable)", "{}*"]
MONEY = ["{}", "${}", "{} €", "£{}"]
TOTALS = ["Total", "TOTAL:", "Subtotal", "Grand Total", "Alabama total", "Total for the North", "All areas"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_table(rng):
    n, code = int(rng.integers(12, 60)), pick(rng, CODES)
    name = pick(rng, ["Area {}", "Tract {}, Made Up County, Some State", "Total Springs {}"])
    return pl.DataFrame(
        {
            "name": [name.format(k) for k in range(n)],
            "code": [code(k) for k in range(n)],
            "count": rng.integers(1000, 900_000, n).astype(float),
            "share": rng.integers(1, 999, n) / 10,
            "money": rng.integers(100, 10**7, n) / 100,
        }
    )


def as_cells(rng, table, decimal):
    marks = str.maketrans(",.", ".,") if decimal == "," else {}
    grouped, share, money = pick(rng, ["", ","]), pick(rng, SHARES), pick(rng, MONEY)
    return [
        [
            name,
            code,
            f"{count:{grouped}.0f}".translate(marks),
            share.format(f"{part:.1f}".translate(marks)),
            money.format(f"{amount:{grouped}.2f}".translate(marks)),
        ]
        for name, code, count, part, amount in table.rows()
    ]


def with_stray_rows(rng, rows):
    for _ in range(rng.integers(4)):
        rows.insert(rng.integers(len(rows) + 1), [pick(rng, TOTALS), "", *pick(rng, rows)[2:]])
    labels = [["Area", "Geography", "Estimate!!Count", "Percent", "Dollars"]] * rng.integers(2)
    titles = [["Table 3: made up"], []] * rng.integers(2)
    notes = [[], ["Source: nobody", "2020"], ["* provisional"]] * rng.integers(2)
    return [*titles, NAMES, *labels, *rows, *notes]


def as_text(rows, delimiter):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(rows)
    return buffer.getvalue().encode()


def assert_reads_as(content, table, **options):
    read = Table.from_bytes(spatialme.read_table(content, **options).to_bytes())
    assert read.frame.drop("code").equals(table.drop("code"))
    assert read.as_written("code").equals(table["code"])


@pytest.mark.parametrize("seed", range(150))
def test_a_sheet_reads_back_equal(seed):
    rng = np.random.default_rng(seed)
    table, decimal = random_table(rng), pick(rng, ".,")
    rows = with_stray_rows(rng, as_cells(rng, table, decimal))
    content = workbook(data=rows) if seed % 5 == 0 else as_text(rows, pick(rng, ",;\t|"))
    if seed % 3 == 0:
        name = "T-Data.csv" if seed % 5 else "T.xlsx"
        content = zipped({name: content, "T-Column-Metadata.csv": "a,b\n1,2\n", "README.txt": "About"})
    # Where the signs of the decimal mark differ, the reader says so, and the option settles it.
    doubted = codes(spatialme.read_table(content)) & {"ambiguous_number", "decimal_in_doubt"}
    assert_reads_as(content, table, decimal=decimal if doubted else None)
    assert decimal == "," or not doubted


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("form", ["records", "lines", "arrays", "wrapped", "dta", "sav", "xport"])
def test_a_typed_file_reads_back_equal(tmp_path, form, seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng)
    texts = {
        "records": json.dumps(table.to_dicts()),
        "lines": table.write_ndjson(),
        "arrays": json.dumps([NAMES, *as_cells(rng, table, ".")]),
        "wrapped": json.dumps({"count": 1, "data": table.to_dicts()}),
    }
    if form in texts:
        (tmp_path / "file").write_text(texts[form])
    else:
        getattr(pyreadstat, f"write_{form}")(table, tmp_path / "file")
    assert_reads_as(tmp_path / "file", table)


def read(*lines, **options):
    return spatialme.read_table("\n".join(lines).encode(), **options)


BLOCK = [f"a{k},{k + 1},{1000 + 7 * k * k}" for k in range(10)]


@pytest.mark.parametrize("total", ["United States,99,11995", "Total Alabama,99,11995", "All,,5", "name,code,people"])
@pytest.mark.parametrize("position", [0, 10])
def test_a_row_that_is_no_area_is_left_out(total, position):
    assert read("name,code,people", *BLOCK[:position], total, *BLOCK[position:]).rows == 10


@pytest.mark.parametrize("row", ["Total Springs,99,1200", "Sum,99,1200", "Note: a strange name,99,1200", "a7,,"])
def test_an_area_is_not(row):
    assert read("name,code,people", *BLOCK, row).rows == 11


def test_total_as_a_level_goes_if_it_adds_up_and_is_questioned_if_not():
    def strata(total):
        return read(
            "area,sex,n",
            *(
                f"{k},{sex},{n + k * m}"
                for k in range(9)
                for sex, n, m in (("F", 7, 1), ("M", 9, 1), ("Total", total, 2))
            ),
        )

    assert strata(16).rows == 18
    assert (strata(50).rows, codes(strata(50))) == (27, {"possible_totals"})


@pytest.mark.parametrize(
    "first",
    ["a,Suppressed,Suppressed", "a,<5,NA", "a,high,5", "a,withheld,withheld", "a,[c],[u]", "a9,No data,Too few"],
)
def test_a_first_row_with_marks_is_not_a_row_of_labels(first):
    assert read("name,code,people", first, *BLOCK).rows == 11


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ([",Men,,Women,", "id,Rate,MOE,Rate,MOE"], ["id", "Men Rate", "Men MOE", "Women Rate", "Women MOE"]),
        (["id,Men,Men,Women,Women", ",Rate,MOE,Rate,MOE"], ["id", "Men Rate", "Men MOE", "Women Rate", "Women MOE"]),
        (["id,Men,,Women,", ",2019,2020,2019,2020"], ["id", "Men 2019", "Men 2020", "Women 2019", "Women 2020"]),
        ([",2019,,2020,", "id,Rate,MOE,Rate,MOE"], ["id", "2019 Rate", "2019 MOE", "2020 Rate", "2020 MOE"]),
    ],
)
def test_headers_over_two_rows(header, names):
    table = read(*header, *(f"a{k},{k},2,3,4" for k in range(5)))
    assert (table.frame.columns, table.rows) == (names, 5)


def test_short_rows_are_padded_and_named():
    table = read("a,b,c", "1,2,3", "4,5", "6,7,8")
    assert (table.frame.row(1), codes(table)) == ((4, 5, None), {"short_rows"})


@pytest.mark.parametrize(
    "source", [lambda cells: read("v", *cells), lambda cells: spatialme.read_table({"v": list(map(float, cells))})]
)
def test_census_codes_have_their_meanings(source):
    table = source(["1.5", "-555555555", "-666666666.0", "-222222222", "-333333333", "-888888888", "-999999999"])
    assert table.frame["v"].to_list() == [1.5, 0, *[None] * 5]


def slope(column, **fields):
    rows = (f"{k * k % 7};{cell}" for k, cell in enumerate(column * 4))
    return spatialme.fit(read("y;v", *rows), outcome="y", covariates=["v"], methods=["ols"], **fields)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["12%", "0.5", "0.7"], "% sign"),
        (["1.234", "2.500", "*"], "`decimal`"),
        (["$2,500-", "$30,000.5", "$41,000", "$250,000+"], "top-coded"),
    ],
)
def test_numbers_that_could_be_misread_are_refused(column, message):
    with pytest.raises(spatialme.InputError, match=message):
        slope(column)


@pytest.mark.parametrize(
    "column",
    [
        ["12 kg", "13 kg", "9 kg"],
        ["007", "012", "100"],
        ["1.2 (1.0, 1.4)", "2 (1, 3)"],
        ["$1", "€2"],
        ["~5.5", "~6"],
        ["5.5 per 100k", "6 per 100k"],
    ],
)
def test_numbers_never_become_categories_silently(column):
    assert "numbers_as_categories" in codes(slope(column))
    assert "numbers_as_categories" not in codes(slope(column, categories={"v": None}))


def test_age_groups_are_plain_categories():
    assert "numbers_as_categories" not in codes(slope(["0-4", "5-9", "85+"]))


def test_decorated_numbers_in_a_frame_are_numbers_too():
    table = spatialme.read_table({"share": ["12%", None, "7.5%"], "loss": ["($1,200.50)", "-$3", "$4"]})
    assert table.frame.rows() == [(12, -1200.5), (None, -3), (7.5, 4)]


def test_value_labels_make_categories_and_keep_their_codes(tmp_path):
    frame = pd.DataFrame({"ill": [0, 1, 1, 9, 0] * 12, "smokes": [1, 2, 3, 1] * 15, "age": [30, 41, 99] * 20})
    labels = {
        "ill": {0: "no", 1: "yes", 9: "refused"},
        "smokes": {1: "never", 2: "once", 3: "daily"},
        "age": {99: "unknown"},
    }
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"ill": [9]})
    fields = {"outcome": "ill", "family": "binomial", "covariates": ["smokes", "age"], "categories": {"smokes": None}}
    result = spatialme.fit(tmp_path / "a.sav", **fields, methods=["glm"])
    assert [row.term for row in result.fits[0].coefficients][1:] == ["smokes[once]", "smokes[daily]", "age"]
    assert (result.dropped_rows, "labelled_numbers" in codes(result)) == (12, True)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"RDX3\nX\n\x00", "R workspace"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b'<?xml version="1.0"?>\n<kml>', "KML"),
        (b'{"type": "Topology"}', "TopoJSON"),
        (b"\x00\x00\x27\x0a\x00", "Zip its .shp"),
        (b"ARROW1\x00\x00", "Feather"),
        (zipped({"a.gdb/a0001.gdbtable": "x"}), "geodatabase"),
        (zipped({"a.csv": "a\n1", "b.csv": "b\n1"}), "`layer`.*a.csv, b.csv"),
    ],
)
def test_another_format_is_named(content, name):
    with pytest.raises(spatialme.InputError, match=name):
        spatialme.read_table(content)


def test_an_unused_column_of_percentages_rescales_no_other():
    table = read("v,share", '13.112,"12,5%"', '7.400,"3,1%"')
    assert (table.frame["v"].to_list(), "decimal_in_doubt" in codes(table)) == ([13.112, 7.4], True)


@pytest.mark.parametrize("cells", [[0.14, "20.3%"], [25455, "84.606"], ["84.606 €", "1.200 €"]])
def test_a_workbook_column_whose_cells_may_be_in_different_units_stays_text(cells):
    content = workbook(data=[["id", "v"], *([f"a{k}", cell] for k, cell in enumerate(cells * 2))])
    assert spatialme.read_table(content).frame["v"].dtype == pl.String


@pytest.mark.parametrize("levels", [["", "", "Partial", "Total"], ["None", "Partial", "Partial", "Total"]])
def test_total_as_a_level_far_from_the_names_drops_no_row(levels):
    assert (
        read("name,code,people,ban", *(f"{row},{level}" for row, level in zip(BLOCK[:8], levels * 2, strict=True))).rows
        == 8
    )


@pytest.mark.parametrize("row", ["England,99,11997", "Statewide,,7"])
def test_a_row_that_may_be_a_total_is_questioned(row):
    assert codes(read("name,code,people", *BLOCK, row)) == {"possible_totals"}


@pytest.mark.parametrize(("cell", "code"), [("99,90", "99,9"), ("-9999", "-9.999"), ("-999,0", "-999")])
def test_a_missing_code_follows_the_columns_decimal_mark(cell, code):
    assert read("a;v", f"x;{cell}", "y;9,5", "z;9", missing=[code]).frame["v"].to_list() == [None, 9.5, 9]


def test_a_missing_code_finds_a_single_precision_number(tmp_path):
    pd.DataFrame({"v": np.float32([-999.9, 13.1])}).to_stata(tmp_path / "a.dta", write_index=False)
    assert spatialme.read_table(tmp_path / "a.dta", missing=["-999.9"]).frame["v"].to_list() == [None, 13.1]
