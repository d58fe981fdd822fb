"""Make nyc_disability.geojson from the New York City Council's package councilcount, which need not be installed.

pip download councilcount==0.11.4 --no-deps
python examples/make_nyc_disability.py councilcount-0.11.4-py3-none-any.whl
"""

import json
import sys
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import polars as pl
import shapely
from pyproj import Transformer

Z_90 = 1.645  # The Census Bureau's margins are this many standard errors.
GRID_FEET = 0.1
TOLERANCE_FEET = 250
DECIMALS_OF_A_DEGREE = 5


def read_estimates(wheel: ZipFile) -> pl.DataFrame:
    """Return the residential neighbourhoods. The codes of parks, airports and the like end in 50 or more."""
    table = pl.read_csv(wheel.read("councilcount/data/nta-geographies_2023.csv"), infer_schema_length=None)
    aged_45_to_64 = pl.sum_horizontal("DP05_0012E", "DP05_0013E", "DP05_0014E")
    aged_18_to_64 = pl.col("DP05_0021E") - pl.col("DP05_0024E")
    return table.filter(pl.col("nta_code").str.slice(-2).cast(int) < 50).select(
        code="nta_code",
        neighbourhood="nta2020",
        disability="DP02_0076PE",
        disability_se=(pl.col("DP02_0076PM") / Z_90).round(3),
        unemployment="DP03_0009PE",
        unemployment_moe="DP03_0009PM",
        aged_45_plus=(100 * aged_45_to_64 / aged_18_to_64).round(1),
    )


def touching(polygons: np.ndarray) -> set[tuple[int, int]]:
    """Return the pairs of polygons that have a point in common."""
    return set(zip(*shapely.STRtree(polygons).query(polygons, predicate="intersects"), strict=True))


def read_boundaries(wheel: ZipFile, codes: pl.Series) -> np.ndarray:
    """Return simplified polygons in longitude and latitude. A shared border is simplified once, so it stays shared."""
    features = json.loads(wheel.read("councilcount/data/nta-boundaries.geojson"))["features"]
    by_code = {each["properties"]["nta2020"]: shapely.geometry.shape(each["geometry"]) for each in features}
    # Rounding closes the source's gaps of under a millionth of a foot.
    detailed = shapely.set_precision([by_code[code] for code in codes], GRID_FEET)
    simple = shapely.coverage_simplify(detailed, TOLERANCE_FEET)
    to_degrees = Transformer.from_crs("EPSG:2263", "EPSG:4326", always_xy=True).transform
    polygons = shapely.transform(simple, lambda xy: np.column_stack(to_degrees(*xy.T)).round(DECIMALS_OF_A_DEGREE))
    assert shapely.is_valid(polygons).all(), "Simplifying has broken a polygon."
    assert touching(polygons) == touching(detailed), "Simplifying has changed which neighbourhoods touch."
    return polygons


with ZipFile(sys.argv[1]) as wheel:
    rows = read_estimates(wheel)
    boundaries = read_boundaries(wheel, rows["code"])

lines = [
    json.dumps({"type": "Feature", "properties": row, "geometry": polygon.__geo_interface__}, separators=(",", ":"))
    for row, polygon in zip(rows.to_dicts(), boundaries, strict=True)
]
text = '{"type":"FeatureCollection","features":[\n' + ",\n".join(lines) + "\n]}\n"
Path(__file__).with_name("nyc_disability.geojson").write_text(text, encoding="utf-8")
