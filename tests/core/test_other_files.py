"""Excel, Parquet and geographic files."""

import io
import json
import socket
import sqlite3
from contextlib import closing

import numpy as np
import polars as pl
import pyproj
import pytest
import shapely
from pyogrio import raw

import spatialme
from spatialme.tables.table import Table
from tests.support.data import LISTED, MODEL, codes, numbers, simulated
from tests.support.files import workbook, zipped

DATA = simulated("li2009", n=49) | {"code": np.array([f"{i:05}" for i in range(49)], dtype=object)}
DATA["w"] = DATA["w"] * 1e-7
PLAIN = {name: DATA[name] for name in ("code", "x", "y", "w", "outcome")}
SQUARES = shapely.box(DATA["x"] - 0.5, DATA["y"] - 0.5, DATA["x"] + 0.5, DATA["y"] + 0.5)


def gls(table, **fields):
    return spatialme.fit(table, **MODEL | {"methods": ["gls"]} | fields).fits[0]


def geographic(folder, suffix, shapes=SQUARES, crs="EPSG:32618"):
    names = ["code", "w", "outcome"]
    # A shapefile keeps 15 decimals, so the tiny covariate is scaled up.
    fields = [DATA["code"], DATA["w"] * 1e7, DATA["outcome"]]
    unsorted = {"SPATIAL_INDEX": "NO"} if suffix == "fgb" else {}
    raw.write(
        folder / f"map.{suffix}", shapely.to_wkb(shapes), fields, names, geometry_type="Unknown", crs=crs, **unsorted
    )
    if suffix == "shp":
        return zipped({f"maps/{path.name}": path.read_bytes() for path in folder.glob("map.*")})
    return (folder / f"map.{suffix}").read_bytes()


ROWS = [list(PLAIN), *pl.DataFrame({name: values.tolist() for name, values in PLAIN.items()}).rows()]


def test_excel_with_titles_and_notes_keeps_every_digit():
    table = spatialme.read_table(workbook(empty=[], data=[["Table 1"], [], *ROWS, [], ["Source: made up"]]))
    assert table.frame["w"].to_numpy() == pytest.approx(DATA["w"], rel=1e-14, abs=0)
    assert numbers(gls(table)) == pytest.approx(numbers(gls(PLAIN)), rel=1e-5)
    assert table.frame["code"][1] == "00001"


def test_one_of_several_sheets_must_be_chosen():
    content = workbook(first=[["a", "b"], [1, "<5"], [2, 7]], second=ROWS)
    with pytest.raises(spatialme.InputError, match=r"`sheet`.*first, second"):
        spatialme.read_table(content)
    assert spatialme.read_table(content, sheet="Second").rows == 49
    assert spatialme.read_table(content, sheet="first").frame["b"].to_list() == ["<5", "7"]


def test_number_cells_ignore_the_decimal_mark_of_text_cells():
    content = workbook(data=[["real", "typed"], [1.234, "3,5"], [2.125, "1.000,5"]])
    for options in ({}, {"decimal": ","}):
        assert spatialme.read_table(content, **options).frame.rows() == [(1.234, 3.5), (2.125, 1000.5)]


def test_parquet_gives_the_same_fit():
    buffer = io.BytesIO()
    pl.DataFrame(ROWS[1:], schema=ROWS[0], orient="row").write_parquet(buffer)
    assert gls(buffer.getvalue()) == gls(PLAIN)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "fgb"])
def test_a_geographic_file_supplies_locations_and_neighbours(tmp_path, suffix):
    table = Table.from_bytes(spatialme.read_table(geographic(tmp_path, suffix)).to_bytes())
    clean = DATA | {"w": DATA["w"] * 1e7}
    steps = np.maximum(*(np.abs(np.subtract.outer(DATA[axis], DATA[axis])) for axis in "xy"))
    queen = {
        "id": "code",
        "adjacency": {code: DATA["code"][row == 1].tolist() for code, row in zip(DATA["code"], steps, strict=True)},
    }
    assert table.frame["code"][1] == "00001"
    for own, listed in ((None, None), ({"contiguity": "rook"}, LISTED), ({"contiguity": "queen"}, queen)):
        expected = gls(clean, location=None, neighbours=listed) if listed else gls(clean)
        assert numbers(gls(table, location=None, neighbours=own)) == pytest.approx(numbers(expected), rel=1e-5)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "fgb"])
def test_a_file_in_degrees_is_projected_to_km(tmp_path, suffix):
    to_degrees = pyproj.Transformer.from_crs(
        "+proj=aeqd +lat_0=60 +lon_0=10 +units=km +R=6371008.8", "+proj=longlat +R=6371008.8"
    )
    points = shapely.points(*to_degrees.transform(DATA["x"] - 3, DATA["y"] - 3))
    fit = gls(geographic(tmp_path, suffix, points, "EPSG:4326"), location=None)
    assert fit.parameter("range").estimate == pytest.approx(gls(DATA).parameter("range").estimate, rel=1e-3)


def test_a_shapefile_without_its_projection_warns(tmp_path):
    with pytest.warns(UserWarning, match="crs"):
        content = geographic(tmp_path, "shp", crs=None)
    assert codes(spatialme.read_table(content)) == {"no_crs"}


def test_no_upload_opens_another_path_or_a_url(tmp_path):
    (tmp_path / "secret.csv").write_text("a,b\n1,2\n")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/x"
        layers = [
            "<OGRVRTDataSource><OGRVRTLayer "
            f"name='secret'><SrcDataSource>{source}</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
            for source in (tmp_path / "secret.csv", f"/vsicurl/{url}")
        ]
        linked = {"type": "FeatureCollection", "crs": {"type": "link", "properties": {"href": url}}, "features": []}
        geographic(tmp_path, "gpkg")
        with closing(sqlite3.connect(tmp_path / "map.gpkg")) as database:
            database.executescript("DROP TABLE map; CREATE VIEW map AS SELECT 1 AS a, NULL AS geom")
        uploads = [
            *(layer.encode() for layer in layers),
            *(zipped({f"a.{suffix}": layer for suffix in ("shp", "shx", "dbf")}) for layer in layers),
            *(start + layer.encode() for layer in layers for start in (b"fgb\x03fgb\x01\1\1\1\0", b"\3\1\1\1\1\1\1\0")),
            zipped({"a.fgb": layers[0]}),
            zipped({"a.vrt": layers[0]}),
            json.dumps(linked).encode(),
            json.dumps({"type": "gdal_streamed_alg", "command_line": f"gdal vector pipeline ! read {url}"}).encode(),
            (tmp_path / "map.gpkg").read_bytes(),
            str(tmp_path / "secret.csv").encode(),
        ]
        for content in uploads:
            with pytest.raises(spatialme.InputError):
                spatialme.read_table(content)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
