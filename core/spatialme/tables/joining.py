"""Join two tables, either of which may hold the boundaries, by an area code."""

from dataclasses import dataclass, replace

import polars as pl

from spatialme.errors import invalid, listing
from spatialme.limits import Limits
from spatialme.requests.data import JoinSpec
from spatialme.results.base import Notice
from spatialme.tables import codes
from spatialme.tables.table import Geometry, Table

_MOST_NAMED = 20


@dataclass(frozen=True)
class _Side:
    """`name` is that of its column of codes."""

    table: Table
    name: str
    codes: pl.Series
    distinct: list[str]

    @classmethod
    def of(cls, table: Table, name: str, pointer: str) -> "_Side":
        found = table.find(name, pointer)
        cells = codes.of_column(table, found)
        return cls(table, found, cells, cells.drop_nulls().unique(maintain_order=True).to_list())

    def unmatched(self, matched: set[str], which: str, fate: str) -> list[Notice]:
        lacking, blank = [code for code in self.distinct if code not in matched], self.codes.null_count()
        if not (lacking or blank):
            return []
        case = None
        if blank:
            case = "both" if lacking else "blank"
        counts = {"unmatched": len(lacking), "count": len(self.distinct), "blank": blank}
        named = listing(lacking, len(lacking), _MOST_NAMED)
        return [Notice.of("unmatched_codes", case, name=self.name, side=which, codes=named, fate=fate, **counts)]


def join_tables(left_table: Table, right_table: Table, spec: JoinSpec, limits: Limits) -> Table:
    """The rows keep the left table's order."""
    left = _Side.of(left_table, spec.on or spec.left_on or "", "/on" if spec.on else "/left_on")
    right = _with_parts_merged(_Side.of(right_table, spec.on or spec.right_on or "", "/on" if spec.on else "/right_on"))
    if not (matched := codes.match(left.distinct, right.distinct)):
        shown = [f"'{side.name}' ({listing(side.distinct, len(side.distinct), 3)})" for side in (left, right)]
        message = f"No code of {shown[0]} matches one of {shown[1]}. Choose columns with the same kind of code."
        raise invalid("no_matching_codes", message, "/on" if spec.on else "/right_on")
    left_rows, right_rows = _pairs(left, right, matched, spec)
    limits.check_shape(len(left_rows), left.table.frame.width + right.table.frame.width)
    for table, rows in ((left.table, left_rows), (right.table, right_rows)):
        _check_size(table, rows, limits)
    first, second = left.table.take(left_rows), right.table.take(right_rows)
    if spec.how == "full" and left_rows.has_nulls():
        first = _with_codes(first, left.name, left.codes.gather(left_rows).fill_null(right.codes.gather(right_rows)))
    kept = "kept, with empty cells for the other table's columns"
    return _side_by_side(first, second, right.name if right.name == left.name else None).warned(
        *codes.loose_match_notices(matched),
        *_repeat_notices(right, set(matched.values())),
        *left.unmatched(set(matched), "left", "left out" if spec.how == "inner" else kept),
        *right.unmatched(set(matched.values()), "right", kept if spec.how == "full" else "left out"),
    )


def _with_parts_merged(side: _Side) -> _Side:
    """Boundary files may give each of an area's islands a row, which differs in nothing but its shape."""
    table, firsts = side.table, side.codes.is_first_distinct() | side.codes.is_null()
    if (
        table.geometry is None
        or firsts.all()
        or table.frame.filter(side.codes.is_not_null()).n_unique() > len(side.distinct)
    ):
        return side
    import shapely

    parts = pl.DataFrame({"code": side.codes, "wkb": table.geometry.wkb}).drop_nulls().group_by("code").agg("wkb")
    merged = {
        code: shapely.union_all(shapely.make_valid(shapely.from_wkb(each))).wkb for code, each in parts.iter_rows()
    }
    wkb = pl.Series([merged.get(code) for code in side.codes.filter(firsts)], dtype=pl.Binary)
    table = replace(table.take(firsts.arg_true()), geometry=replace(table.geometry, wkb=wkb))
    return replace(side, table=table, codes=side.codes.filter(firsts))


def _repeat_notices(right: _Side, matched: set[str]) -> list[Notice]:
    repeated = [
        code for code in right.codes.filter(right.codes.is_duplicated()).unique(maintain_order=True) if code in matched
    ]
    if not repeated:
        return []
    return [Notice.of("rows_repeated", count=len(repeated), codes=listing(repeated, len(repeated)))]


def _pairs(left: _Side, right: _Side, matched: dict[str, str], spec: JoinSpec) -> tuple[pl.Series, pl.Series]:
    """For each row of the result, its row in each table."""
    ours = left.codes.replace_strict(matched, default=None, return_dtype=pl.String)
    repeated = [side.drop_nulls().filter(side.drop_nulls().is_duplicated()) for side in (ours, right.codes)]
    if both := sorted(set(repeated[0].unique()) & set(repeated[1].unique())):
        message = (
            f"These codes stand in several rows of both tables, so their rows cannot be paired: "
            f"{listing(both, len(both))}. Reduce one table to a row per area, such as by keeping one year or measure."
        )
        raise invalid("many_to_many", message, "/on" if spec.on else "/right_on")
    frames = [
        pl.DataFrame({"code": cells}).with_row_index(name) for name, cells in (("ours", ours), ("theirs", right.codes))
    ]
    pairs = frames[0].join(frames[1], on="code", how=spec.how).sort("ours", "theirs", nulls_last=True)
    return pairs["ours"], pairs["theirs"]


def _check_size(table: Table, rows: pl.Series, limits: Limits) -> None:
    """A long cell or a detailed boundary is repeated for every row that joins it."""
    texts = [column.str.len_bytes() for column in table.frame if column.dtype == pl.String]
    sizes = texts + ([table.geometry.wkb.bin.size()] if table.geometry else [])
    repeated = sum(size.cast(pl.Int64).gather(rows).sum() for size in sizes)
    limits.check_unpacked(8 * len(rows) * table.frame.width + float(repeated))


def _with_codes(table: Table, name: str, cells: pl.Series) -> Table:
    written = {other: each for other, each in table.written.items() if other != name}
    return replace(table, frame=table.frame.with_columns(cells.alias(name)), written=written)


def _side_by_side(left: Table, right: Table, shared_key: str | None) -> Table:
    names, notices, taken = {}, [], {*left.frame.columns, *right.frame.columns}
    for name in right.frame.columns:
        if name not in left.frame.columns:
            names[name] = name
        elif name != shared_key and not left.frame[name].equals(right.frame[name]):
            names[name] = f"{name}_right"
            while names[name] in taken:
                names[name] += "_right"
            taken.add(names[name])
            notices.append(Notice.of("column_renamed", column=name, renamed=names[name]))
    carried = [
        each if each.column is None else each.model_copy(update={"column": names[each.column]})
        for each in right.warnings
        if each.column is None or each.column in names
    ]
    return Table(
        pl.DataFrame([*left.frame, *(right.frame[name].alias(new) for name, new in names.items())]),
        _geometry(left.geometry, right.geometry),
        (*left.ambiguous, *(names[name] for name in right.ambiguous if name in names)),
        left.warnings + carried + notices,
        left.level_orders | {names[name]: levels for name, levels in right.level_orders.items() if name in names},
        left.written | {names[name]: cells for name, cells in right.written.items() if name in names},
    )


def _geometry(left: Geometry | None, right: Geometry | None) -> Geometry | None:
    """The left table's, unless only the right one has polygons."""
    if left is None or right is None:
        return left or right
    return right if right.has_polygons and not left.has_polygons else left
