"""Refuse, before any work, a study whose periods or groups would take too much memory and time."""

from spatialme.errors import InputError
from spatialme.problem.problem import Problem

# Of places times the square of a place's long vector; and the most of that vector on points, whose solver is dearer.
_MOST_PANEL_ENTRIES = 2_500_000
_LONGEST_ON_POINTS = 40
# Of the places' vectors times the groups' intercepts; and of those intercepts alone.
_MOST_BORDER_ENTRIES = 30_000_000
_MOST_INTERCEPTS = 4000


def check_study_size(problem: Problem, name: str, fields: int, on_points: bool) -> None:
    cells, places = problem.cells, problem.places.count
    longest = int((_MOST_PANEL_ENTRIES / places) ** 0.5)
    most = max(min(longest, _LONGEST_ON_POINTS if on_points else longest) // fields, 1)
    if cells.period_count > most:
        message = (
            f"On {places} places `{name}` takes at most {most} periods, and there are {cells.period_count}. Pool them "
            "into longer periods, or fit fewer at a time."
        )
        raise InputError("too_large_for_method", message)
    groups = sum(each.count for each in cells.groupings)
    most = min(_MOST_BORDER_ENTRIES // (places * fields * cells.period_count), _MOST_INTERCEPTS) // fields
    if groups > most:
        message = (
            f"On {places} places `{name}` takes at most {most} groups in all, and there are {groups}. Name the column "
            "with the most groups as `area`, which gives each an intercept too, or merge the smallest groups."
        )
        raise InputError("too_large_for_method", message)
