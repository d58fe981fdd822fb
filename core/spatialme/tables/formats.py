"""Tell a file's format from its first bytes, and name those that must be exported first."""

import re
from collections.abc import Iterable

from spatialme.errors import InputError

SUPPORTED = (
    "Send CSV, TSV, Excel, Parquet, JSON, Stata, SPSS, SAS, GeoJSON, a GeoPackage, FlatGeobuf or a zipped shapefile."
)
SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"

# FlatGeobuf and dBase go to GDAL. Their signatures hold an early zero byte, which ends the text that its other drivers
# search for their own.
_READABLE = {
    "zip": rb"PK\x03\x04",
    "excel": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1.*\x00",
    "geopackage": rb"SQLite format 3\x00",
    "flatgeobuf": rb"fgb\x03fgb.{4}\x00",
    "dbase": rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{3}\x00",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]@",
    "por": rb".{0,200}ASCII SPSS PORT FILE",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
}
_FROM_GIS = "Export it as a GeoPackage or GeoJSON: in QGIS with Export > Save Features As, or in R with `sf::st_write`."
_UNPACK = "Unpack it and send the file inside, or pack that as a zip or with gzip."
_AS_CSV = "Save the table as CSV or Parquet from the program that made it."
_FROM_R = (
    'In R, load it and run `write.csv(x, "data.csv", row.names = FALSE)`, or `sf::st_write(x, "map.gpkg")` for a map.'
)
_OTHERS = [
    (rb"[XAB]\r?\n(\x00\x00\x00[\x02\x03]|[23]\r?\n[0-9]{6}\r?\n)", "an R object (.rds)", _FROM_R),
    (rb"RD[XAB][23]\r?\n", "an R workspace (.RData)", _FROM_R),
    (SHAPEFILE_MAGIC, "one part of a shapefile", "Zip its .shp, .shx, .dbf and .prj together, and send the zip."),
    (rb"\x00{12}\xc2\xea\x81\x63", "a SAS catalogue", "Send the .sas7bdat file that it belongs to."),
    (rb"\*\*COMPRESSED\*\*", "a SAS CPORT file", "In SAS, import it with PROC CIMPORT and send the .sas7bdat."),
    (rb"BZh[1-9]1AY", "compressed with bzip2", f"{_UNPACK} If it is an R object: {_FROM_R}"),
    (rb"\xfd7zXZ\x00", "compressed with xz", f"{_UNPACK} If it is an R object: {_FROM_R}"),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar", "a 7z, RAR or tar archive", _UNPACK),
    (rb"ARROW1\x00|FEA1\x00", "an Arrow or Feather file", _AS_CSV),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or NetCDF file", _AS_CSV),
    (rb"MATLAB [0-9.]+ MAT-file", "a MATLAB file", "In MATLAB, save it as CSV with `writetable`."),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE)", "an Access database", "In Access, export the table to Excel or CSV."),
    (rb"\x80[\x02-\x05][\x95c}\](]", "a Python pickle", "In Python, save it with `to_parquet` or `to_csv`."),
    (rb"\x93NUMPY", "a NumPy array", _AS_CSV),
    (rb"II\*\x00|MM\x00\*", "a TIFF raster", "Extract its values at your places in a GIS, and send those as CSV."),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture, not text", SUPPORTED),
    (rb"%PDF", "a PDF", "Download the table as CSV or Excel from its publisher."),
    (rb"(?i)\W*(<\?xml.*)?<kml", "KML", _FROM_GIS),
    (rb"(?i)\W*<\?xml.*opengis\.net/gml", "GML", _FROM_GIS),
    (rb"(?i)\W*(<!doctype html|<html|<table)", "a web page", "Open it in a spreadsheet, and save it as .xlsx or CSV."),
    (rb"(?i)\W*(<\?xml|<!doctype|<ogrvrt)", "XML", _AS_CSV),
    (rb"(?i)!table\s+!version|version [0-9]+\s+charset", "a MapInfo file", _FROM_GIS),
]
_IN_A_ZIP = [
    (r"\.gdb/", "an Esri file geodatabase", _FROM_GIS),
    (r"\.kml$", "KML", _FROM_GIS),
    (r"\.(tab|mif)$", "a MapInfo file", _FROM_GIS),
    (r"^word/", "a Word document", "Copy its table into a spreadsheet, and save that as .xlsx or CSV."),
    (r"\.iwa$", "an Apple Numbers file", "In Numbers, export it to Excel or CSV."),
    (r"\.(rds|rda|rdata)$", "a zip of R objects", _FROM_R),
]


def unreadable(name: str, remedy: str = _FROM_GIS) -> InputError:
    return InputError("unsupported_format", f"The file is {name}, which cannot be read. {remedy}")


def binary_format(content: bytes) -> str | None:
    """None for what may be text."""
    opening = content[:2000]
    for name, signature in _READABLE.items():
        if re.match(signature, opening, re.DOTALL):
            return name
    for signature, name, remedy in _OTHERS:
        if re.match(signature, opening, re.DOTALL):
            raise unreadable(name, remedy)
    return None


def unreadable_zip(members: Iterable[str]) -> InputError:
    paths = "\n".join(members)
    for pattern, name, remedy in _IN_A_ZIP:
        if re.search(pattern, paths, re.IGNORECASE | re.MULTILINE):
            return unreadable(name, remedy)
    return InputError("unsupported_format", f"The zip holds no file of data. {SUPPORTED}")
