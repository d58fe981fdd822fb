"""GeoJSON, GeoPackages and zipped shapefiles.

An upload must never make us open another path or a URL, which several GDAL drivers would do on request.
So GeoJSON and GeoPackages are read without GDAL, and it sees only files proven to be shapefiles.
"""

import json
import re
import sqlite3
import tempfile
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import polars as pl
import pyproj
import shapely

from spatialme.errors import InputError
from spatialme.limits import Limits
from spatialme.requests.data import ReadOptions
from spatialme.results.base import Notice
from spatialme.tables.archives import choose, read_member
from spatialme.tables.frames import from_columns, from_records
from spatialme.tables.table import Geometry, Table

_SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)


def read_geojson(text: str, options: ReadOptions, limits: Limits) -> Table:
    document = json.loads(text)
    if document.get("type") != "FeatureCollection":
        raise InputError("unsupported_format", "This JSON is not a GeoJSON FeatureCollection. Send one, or CSV.")
    features = document["features"]
    limits.check_shape(len(features), 0)
    records = [({"id": f["id"]} if "id" in f else {}) | (f.get("properties") or {}) for f in features]
    shapes = shapely.from_geojson([json.dumps(f["geometry"]) if f.get("geometry") else None for f in features])
    table = from_records(records, limits.max_columns, options.missing)
    return _with_shapes(table, shapes, _geojson_crs(document.get("crs")))


def _geojson_crs(member: Any) -> pyproj.CRS:
    name = "CRS84" if member is None else str(member.get("properties", {}).get("name"))
    if name.endswith("CRS84"):
        return pyproj.CRS.from_epsg(4326)
    if code := re.search(r"EPSG[:/]+(?:[0-9.]+[:/])?([0-9]+)$", name):
        return pyproj.CRS.from_epsg(int(code[1]))
    raise InputError("unsupported_crs", "The file's `crs` is not an EPSG code. Name one, or save it in WGS 84.")


def read_geopackage(content: bytes, options: ReadOptions, limits: Limits) -> Table:
    with closing(sqlite3.connect(":memory:")) as database:
        # Bytes 18 and 19 ask for a write-ahead log, which a database in memory cannot have.
        database.deserialize(content[:18] + b"\x01\x01" + content[20:])
        database.execute("PRAGMA trusted_schema = OFF")
        # Views and virtual tables run the file's own SQL, so only stored tables are read.
        stored = {row[0] for row in database.execute("SELECT name FROM sqlite_master WHERE rootpage > 0")}
        if not stored >= {"gpkg_geometry_columns", "gpkg_spatial_ref_sys"}:
            raise InputError("unsupported_format", "This database has no GeoPackage layers. Send one that does.")
        layers = {
            row[0]: row[1:]
            for row in database.execute(
                "SELECT table_name, column_name, definition FROM gpkg_geometry_columns "
                "LEFT JOIN gpkg_spatial_ref_sys USING (srs_id)"
            )
            if row[0] in stored
        }
        layer = choose(list(layers), options.layer, "layer")
        quoted = layer.replace('"', '""')
        cursor = database.execute(f'SELECT * FROM "{quoted}"')
        rows = cursor.fetchmany(limits.max_rows + 1)
        limits.check_shape(len(rows), len(cursor.description) - 1)
        columns = {entry[0]: [row[i] for row in rows] for i, entry in enumerate(cursor.description)}
    geometry_column, definition = layers[layer]
    blobs = columns.pop(geometry_column)
    shapes = shapely.from_wkb([blob and blob[8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7] :] for blob in blobs])
    return _with_shapes(from_columns(columns, options.missing), shapes, _from_wkt(definition))


def read_shapefile(archive: zipfile.ZipFile, members: list[str], options: ReadOptions, limits: Limits) -> Table:
    from pyogrio import raw

    stems = {PurePosixPath(name).stem: name[:-4].lower() for name in members if name.lower().endswith(".shp")}
    stem = stems[choose(list(stems), options.layer, "layer")]
    parts = {name[-3:].lower(): name for name in members if name[:-4].lower() == stem}
    if not parts.keys() >= {"shp", "shx", "dbf"}:
        raise InputError("unreadable_file", "The shapefile is incomplete. Zip its .shp, .shx, .dbf and .prj.")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in parts.keys() & {"shp", "shx", "dbf", "cpg"}:
            content = read_member(archive, parts[suffix])
            if suffix in ("shp", "shx") and not content.startswith(_SHAPEFILE_MAGIC):
                raise InputError("unreadable_file", f"The .{suffix} file is not a shapefile. Export it again.")
            Path(folder, f"layer.{suffix}").write_bytes(content)
        meta, _, wkb, fields = raw.read(
            Path(folder, "layer.shp"), encoding=options.encoding, max_features=limits.max_rows + 1
        )
    definition = read_member(archive, parts["prj"]).decode(errors="replace") if "prj" in parts else None
    table = from_columns(dict(zip(meta["fields"], fields, strict=True)), options.missing)
    return _with_shapes(table, shapely.from_wkb(wkb), _from_wkt(definition))


def _from_wkt(definition: str | None) -> pyproj.CRS | None:
    try:
        return pyproj.CRS.from_wkt(definition or "")
    except pyproj.exceptions.CRSError:
        return None


def _with_shapes(table: Table, shapes: Any, crs: pyproj.CRS | None) -> Table:
    warnings = table.warnings
    degrees = crs is not None and crs.is_geographic
    if crs is None:
        message = "The file names no coordinate system, so its coordinates are taken as planar."
        warnings = [*warnings, Notice(code="no_crs", message=message)]
    elif degrees and not np.isclose(to_degrees := np.degrees(crs.axis_info[0].unit_conversion_factor), 1):
        shapes = shapely.transform(shapes, lambda points: points * to_degrees)
    wkb = pl.Series(shapely.to_wkb(shapes, output_dimension=2).tolist(), dtype=pl.Binary)
    return replace(table, geometry=Geometry(wkb, degrees), warnings=warnings)
