"""A result's observations as they are stored: Parquet, with the outlines of its map in the metadata."""

import base64
import io

import polars as pl

from spatialme.results.base import Result

_OUTLINES = "spatialme outlines"


def _parquet(frame: pl.DataFrame, metadata: dict[str, str] | None = None) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, compression="lz4", statistics=False, metadata=metadata)
    return buffer.getvalue()


def observations_to_bytes(result: Result) -> bytes:
    outlines = result._outlines
    metadata = None if outlines is None else {_OUTLINES: base64.b64encode(_parquet(outlines)).decode()}
    return _parquet(result.observations(), metadata)


def attach_observations(result: Result, content: bytes) -> Result:
    result._observations = pl.read_parquet(io.BytesIO(content))
    if outlines := pl.read_parquet_metadata(io.BytesIO(content)).get(_OUTLINES):
        result._outlines = pl.read_parquet(io.BytesIO(base64.b64decode(outlines)))
    return result
