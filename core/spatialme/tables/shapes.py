"""Attach shapes to a table, in degrees or on a plane whose distances can be trusted."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import pyproj
import shapely

from spatialme.results.base import Notice
from spatialme.tables.table import Geometry, Table

WGS_84 = pyproj.CRS.from_epsg(4326)
_WEB_MERCATOR_RADIUS = 6378137.0
_WEB_MERCATOR = re.compile(r"pseudo.mercator|auxiliary.sphere|web.mercator|google", re.IGNORECASE)
_STRETCHED = re.compile(r"^(mercator|equidistant cylindrical|miller|.*cylindrical equal)", re.IGNORECASE)
_SYSTEM = r"^(?i)SRID=([0-9]+);"


def crs_from_wkt(definition: str | None) -> pyproj.CRS | None:
    try:
        return pyproj.CRS.from_wkt(definition or "")
    except pyproj.exceptions.CRSError:
        return None


def with_shapes(table: Table, shapes: Any, crs: pyproj.CRS | None) -> Table:
    degrees = crs is not None and crs.is_geographic
    if crs is None:
        table = table.warned(Notice.of("no_crs"))
    elif degrees:
        if not np.isclose(to_degrees := np.degrees(crs.axis_info[0].unit_conversion_factor), 1):
            shapes = shapely.transform(shapes, lambda points: points * to_degrees)
    elif _WEB_MERCATOR.search(f"{crs.name} {_projection(crs)}"):
        shapes, degrees = shapely.transform(shapes, _from_web_mercator), True
        table = table.warned(Notice.of("reprojected"))
    elif _STRETCHED.match(_projection(crs)):
        table = table.warned(Notice.of("distorted_crs"))
    wkb = pl.Series(shapely.to_wkb(shapes, output_dimension=2).tolist(), dtype=pl.Binary)
    return replace(table, geometry=Geometry(wkb, degrees))


def _projection(crs: pyproj.CRS) -> str:
    operation = ((crs.source_crs or crs) if crs.is_bound else crs).coordinate_operation
    return "" if operation is None else operation.method_name


def _from_web_mercator(points: Any) -> Any:
    """By its formula: a transformation that PROJ builds from a file's definition may open other files."""
    east, north = points.T / _WEB_MERCATOR_RADIUS
    return np.degrees(np.column_stack([east, np.arctan(np.sinh(north))]))


def with_text_shapes(table: Table, columns: list[pl.Series]) -> Table:
    """From the first of some columns of well-known text that holds polygons, or else the first that can be read."""
    readable = []
    for column in columns:
        try:
            readable.append((column, shapely.from_wkt(column.str.replace(_SYSTEM, "").to_list())))
        except (shapely.errors.ShapelyError, NotImplementedError):
            table = table.warned(Notice.of("geometry_unreadable", "text", name=column.name))
    if not readable:
        return table
    column, shapes = max(readable, key=lambda each: shapely.get_dimensions(each[1]).max())
    if len(systems := column.str.extract(_SYSTEM).drop_nulls().unique()) == 1 and int(systems[0]):
        return with_shapes(table, shapes, _by_number(systems[0]))
    if (np.abs(shapely.get_coordinates(shapes)) > (180, 90)).any():
        return with_shapes(table, shapes, None)
    return with_shapes(table, shapes, WGS_84).warned(Notice.of("degrees_assumed", name=column.name))


def _by_number(code: str) -> pyproj.CRS | None:
    for authority in ("EPSG", "ESRI"):
        with suppress(pyproj.exceptions.CRSError):
            return pyproj.CRS.from_authority(authority, code)
    return None
