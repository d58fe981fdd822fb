"""CSV and TSV as people save them give the clean file's fit, or a message that settles the matter."""

import csv
import gzip
import io

import pytest

import spatialme
from tests.support.data import NY, codes

HEADER = ["id", "x", "y", "Zähler", "Income", "name"]
ROWS = [
    [row["AREAKEY"], row["x"], row["y"], row["Z"], f"{int(row['POP8']) * 401.25:.2f}", row["AREANAME"]]
    for row in list(csv.DictReader(io.StringIO(NY.read_text())))[:40]
]
MODEL = {
    "outcome": "Zähler",
    "error_prone": ["Income"],
    "location": {"x": "x", "y": "y"},
    "methods": ["gam"],
    "seed": 1,
}


def text(rows=ROWS, header=HEADER, cell=lambda value: value, **dialect):
    buffer = io.StringIO()
    body = [[row[0], *map(cell, row[1:5]), *row[5:]] for row in rows]
    csv.writer(buffer, **{"lineterminator": "\n"} | dialect).writerows([header, *body])
    return buffer.getvalue()


def grouped(thousands, decimal):
    return lambda value: f"{float(value):,}".translate({ord(","): thousands, ord("."): decimal})


def fit(content, **options):
    return spatialme.fit(
        spatialme.read_table(content if isinstance(content, bytes) else content.encode(), **options), **MODEL
    )


CLEAN = text()
FORMS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": text(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 big-endian without a mark": CLEAN.encode("utf-16-be"),
    "windows code page": CLEAN.encode("cp1252"),
    "crlf": text(lineterminator="\r\n"),
    "cr": text(lineterminator="\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": text(delimiter="\t"),
    "pipes": text(delimiter="|"),
    "spaces": text(rows=[row[:5] for row in ROWS], header=HEADER[:5], delimiter=" "),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "semicolons and decimal commas": text(delimiter=";", cell=lambda value: value.replace(".", ",")),
    "quoted decimal commas": text(cell=lambda value: value.replace(".", ",")),
    "sep line": "sep=;\n" + text(delimiter=";"),
    "thousands commas": text(cell=grouped(",", ".")),
    "thousands points": text(delimiter=";", cell=grouped(".", ",")),
    "thousands spaces": text(delimiter=";", cell=grouped("\u00a0", ",")),
    "typographic minus": text(cell=lambda value: value.replace("-", "−")),
    "titles": "Leukemia, by tract\nTable 3\n\n" + CLEAN,
    "padded titles": "Leukemia,,,,,\n,,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n", 5),
    "footnotes": CLEAN + "\nSource: Waller & Gotway, 2004\n* provisional,,,,,\n",
    "totals": CLEAN + "Total,1,2,3,4,\n",
    "stray spaces": text(header=[f" {name} " for name in HEADER], cell=lambda value: f" {value}\u00a0"),
    "upper case": text(header=[name.upper() for name in HEADER]),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "line break in a cell": text(rows=[[*row[:5], "two\nlines"] for row in ROWS]),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_fit(form):
    result, clean = fit(FORMS[form]), fit(CLEAN)
    assert (result.fits, result.n, result.dropped_rows) == (clean.fits, 40, 0)
    assert result.provenance.data_sha256 == clean.provenance.data_sha256


def with_income(value):
    return text(rows=[[*ROWS[0][:4], value, ROWS[0][5]], *ROWS[1:]])


@pytest.mark.parametrize("spelling", ["", " ", "NA", "n/a", "#N/A", "NaN", "NULL", "None", ".", "-", "..", "?"])
def test_the_usual_spellings_of_missing_drop_the_row(spelling):
    result = fit(with_income(spelling))
    assert (result.fits, result.dropped_rows) == (fit(text(rows=ROWS[1:])).fits, 1)


@pytest.mark.parametrize("cell", ["<5", "≤ 10", "*", "Suppressed"])
def test_a_suppressed_cell_is_never_a_number(cell):
    with pytest.raises(spatialme.InputError, match=r"suppressed cells in row 1.*`missing`"):
        fit(with_income(cell))
    assert fit(with_income(cell), missing=[cell]).dropped_rows == 1


def test_a_numeric_code_for_missing_is_questioned():
    assert "possible_missing_code" in codes(fit(with_income("-9999")))
    assert fit(with_income("-9999.0"), missing=["-9999"]).dropped_rows == 1


def test_area_codes_keep_their_leading_zeros_and_all_their_digits():
    table = spatialme.read_table(b"fips,block,v\n01001,12345678901234567,0.5\n10003,12345678901234568,0\n")
    assert table.frame.rows() == [("01001", "12345678901234567", 0.5), ("10003", "12345678901234568", 0.0)]


@pytest.mark.parametrize("content", [b"a;b\n1.234;1\n2.500;3\n12.000;4\n", b'a,b\n"1,234",1\n"2,500",3\n"12,000",4\n'])
def test_an_ambiguous_number_needs_the_decimal_option(content):
    with pytest.raises(spatialme.InputError, match="`decimal`"):
        spatialme.fit(content, outcome="a", methods=["ols"])
    assert {spatialme.read_table(content, decimal=mark).frame["a"][0] for mark in ".,"} == {1.234, 1234}


def test_a_guessed_code_page_is_named_and_can_be_set():
    content = "kód,v\nŁódź,1\nb,2\n".encode("cp1250")
    assert codes(spatialme.read_table(content)) == {"encoding_guessed"}
    assert spatialme.read_table(content, encoding="cp1250").frame["kód"][0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"1,2\n3,4\n", "header_row"),
        (b"a b c\n1 2 3\n4 5\n6 7 8\n", "Line 3"),
        (b"a,b\n1,2,5\n2,3,5\n", "Line 2"),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "Line 3"),
        (b'a,b,c\n1,2,x\n3,4,"y\n5,6,z\n7,8,w\n', "quote"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not text"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(content, message):
    with pytest.raises(spatialme.InputError, match=message):
        spatialme.read_table(content)
