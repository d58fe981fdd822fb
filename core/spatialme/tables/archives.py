"""Files that hold several things: zip archives, workbooks and GeoPackages."""

import io
import zipfile
from collections.abc import Sequence

from spatialme.errors import InputError, listing
from spatialme.limits import Limits
from spatialme.tables.table import fold


def open_zip(content: bytes, limits: Limits) -> zipfile.ZipFile:
    """Open an archive whose members are within the limit. `zipfile` reads none past its stated size."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
    return archive


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    # A read without a size would inflate everything before checking it against the stated size.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def choose(names: Sequence[str], wanted: str | None, option: str) -> str:
    """The one sheet or layer meant; never a silent pick among several."""
    matches = [name for name in names if wanted is None or fold(name) == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise InputError("empty_file", f"The file has no {option} with a table. Send one that does.")
    raise InputError(
        f"choose_{option}", f"Set the `{option}` option to one of the file's {option}s: {listing(names, len(names))}."
    )
