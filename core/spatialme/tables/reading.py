"""The one way in for data. A file's format is told from its bytes, never from its name."""

import gzip
import io
import os
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import polars as pl

from spatialme.errors import InputError, SpatialMeError
from spatialme.limits import DEFAULT_LIMITS, Limits
from spatialme.requests.base import parse
from spatialme.requests.data import ReadOptions
from spatialme.tables import frames
from spatialme.tables.archives import open_zip, read_member
from spatialme.tables.delimited import decode, read_delimited
from spatialme.tables.table import Table

_FORMATS = "Send CSV, TSV, Excel, Parquet, GeoJSON, a GeoPackage or a zipped shapefile."


def read_table(data: Any, *, limits: Limits = DEFAULT_LIMITS, **options: Any) -> Table:
    """Read a path, a file's bytes, a dict of columns, a list of records, or a pandas or polars frame.

    The keywords are the fields of `ReadOptions`.
    """
    settings = parse(ReadOptions, options)
    if isinstance(data, str | os.PathLike):
        data = read_file(Path(data))
    if isinstance(data, Table):
        table = data
    elif isinstance(data, bytes):
        table = _read_bytes(data, settings, limits)
    elif isinstance(data, Mapping):
        limits.check_shape(0, len(data))
        table = frames.from_columns(data, settings.missing)
    elif isinstance(data, list) and all(isinstance(record, Mapping) for record in data):
        limits.check_shape(len(data), 0)
        table = frames.from_records(data, limits.max_columns, settings.missing)
    elif isinstance(data, pl.LazyFrame):
        table = frames.from_frame(data.collect(), settings.missing)
    elif hasattr(data, "columns"):
        table = frames.from_frame(data, settings.missing)
    else:
        raise InputError("unsupported_format", "Give a path, a dict of columns, or a pandas or polars frame.")
    limits.check_shape(table.rows, table.frame.width)
    if table.rows == 0:
        raise InputError("empty_file", "The table has no rows. Send a row of column names with data below it.")
    return table


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError("unreadable_file", f"Cannot open '{path}': {error.strerror}. Check the path.") from None


def _read_bytes(content: bytes, options: ReadOptions, limits: Limits) -> Table:
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _gunzip(content, limits)
        return _read_format(content, options, limits)
    except (SpatialMeError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        # Each parser has its own errors for a damaged file, and their texts may quote its contents.
        raise InputError(
            "unreadable_file", f"The file is damaged or of an unknown kind ({type(error).__name__}). {_FORMATS}"
        ) from None


def _gunzip(content: bytes, limits: Limits) -> bytes:
    size = 0
    with gzip.open(io.BytesIO(content)) as stream:
        while piece := stream.read(2**20):
            size += len(piece)
            limits.check_unpacked(size)
    return gzip.decompress(content)


def _read_format(content: bytes, options: ReadOptions, limits: Limits) -> Table:
    # The readers for Excel and geography are slow to import, and most files need neither.
    if content.startswith(b"PK\x03\x04"):
        return _read_zip(content, options, limits)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        from spatialme.tables.excel import read_excel

        return read_excel(content, options, limits)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _read_parquet(content, options, limits)
    if content.startswith(b"SQLite format 3\0"):
        from spatialme.tables.geofiles import read_geopackage

        return read_geopackage(content, options, limits)
    opening = content[:1000].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    if opening.startswith(b"{"):
        from spatialme.tables.geofiles import read_geojson

        return read_geojson(decode(content, options.encoding)[0], options, limits)
    if opening.lower().startswith((b"<?xml", b"<!doctype", b"<html", b"<ogrvrt", b"%pdf", b"[{")):
        raise InputError("unsupported_format", f"The file is not of a kind that can be read. {_FORMATS}")
    return read_delimited(content, options, limits)


def _read_zip(content: bytes, options: ReadOptions, limits: Limits) -> Table:
    with open_zip(content, limits) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/") and PurePosixPath(name).name[0] != "."]
        if any(name.startswith("xl/workbook.") for name in members) or "content.xml" in members:
            from spatialme.tables.excel import read_excel

            # The workbook's own reader trusts no stated size, so prove them first.
            for name in members:
                read_member(archive, name)
            return read_excel(content, options, limits)
        if any(name.lower().endswith(".shp") for name in members):
            from spatialme.tables.geofiles import read_shapefile

            return read_shapefile(archive, members, options, limits)
        if len(members) == 1 and members[0].lower().endswith((".csv", ".tsv", ".txt")):
            return read_delimited(read_member(archive, members[0]), options, limits)
    raise InputError("unsupported_format", f"The zip holds no shapefile and no single CSV. {_FORMATS}")


def _read_parquet(content: bytes, options: ReadOptions, limits: Limits) -> Table:
    scan = pl.scan_parquet(io.BytesIO(content))
    rows, columns = scan.select(pl.len()).collect().item(), len(scan.collect_schema())
    limits.check_shape(rows, columns)
    limits.check_unpacked(8 * rows * columns)
    frame = scan.collect()
    limits.check_unpacked(frame.estimated_size())
    return frames.from_frame(frame, options.missing)
