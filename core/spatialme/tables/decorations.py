"""Numbers written with more than their digits: 12%, ±1.2, $40, or 12.3 with a flag."""

import polars as pl

from spatialme.errors import listing
from spatialme.results.base import Notice
from spatialme.tables.table import name_rows

_DIGITS = r"[0-9.,][0-9.,\s'’]*"
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩]|EUR|USD|GBP|CHF|kr\.?|zł)"
_UNIT_BEFORE, _UNIT_AFTER = rf"^([-+(]?)\s*({_CURRENCY}|±|\+/?-)\s*", rf"\s*([%‰]|{_CURRENCY})(\)?)$"
# Eurostat's letters, CDC WONDER's word, and footnote marks.
_FLAG = r"([0-9%])(\s+[bcdefimnprsuz]{1,3}|\s*\((?i:unreliable|[a-z])\)|\s*\[[a-z]\]|\s*[*†‡^#]+)$"
SOME_DECORATION = rf"[%‰±]|\+/?-|{_CURRENCY}|{_FLAG}"
_DECORATED = rf"^[-+(]?\s*({_CURRENCY}|±|\+/?-)?\s*[-+]?{_DIGITS}\s*([%‰]|{_CURRENCY})?\)?$"


def undecorated(cells: pl.Series) -> tuple[pl.Series, list[Notice]] | None:
    """The bare numbers, still as text. None unless every cell is one, and all are in the same unit."""
    # Most text columns give themselves away at once.
    if not cells.drop_nulls().head(1).str.contains(r"^\D{0,5}[0-9]").all():
        return None
    flags, bare = cells.str.extract(_FLAG, 2).str.strip_chars(), cells.str.replace(_FLAG, "$1")
    if not bare.str.contains(_DECORATED).all():
        return None
    units = bare.str.extract(_UNIT_AFTER, 1).fill_null(bare.str.extract(_UNIT_BEFORE, 2)).replace(["+/-", "+-"], "±")
    bare = bare.str.replace(_UNIT_BEFORE, "$1").str.replace(_UNIT_AFTER, "$2")
    found = units.drop_nulls().unique().to_list()
    # Beside 12%, a bare 0.12 may be the same share or a hundredth of it.
    unclear = found in (["%"], ["‰"]) and (units.is_null() & bare.str.contains("[1-9]")).any()
    if len(found) > 1 or unclear or not (found or flags.count()):
        return None
    notices = []
    if found:
        # Accountants' brackets.
        bare = bare.str.replace(r"^\((.*)\)$", "$1" if found in (["%"], ["‰"], ["±"]) else "-$1")
        notices.append(Notice.of("numbers_decorated", column=cells.name, unit=found[0]))
    if flags.count():
        kinds = flags.drop_nulls().unique(maintain_order=True)
        rows = name_rows(flags.is_not_null().arg_true())
        notices.append(Notice.of("flagged_values", column=cells.name, flags=listing(kinds, len(kinds)), rows=rows))
    return bare, notices
