"""Which of the outcome's nuggets the rows can show."""

import numpy as np

from spatialme.joint.observations import Observations
from spatialme.problem.cells import Level

# The share of areas that may have a second binary row, and still say next to nothing of a nugget.
_STRAY_PAIRS = 0.05


def is_idle(data: Observations, level: Level) -> bool:
    """Return whether a nugget for each place, or each place and period, would only repeat another part of the model.

    For a single row it repeats a count's own dispersion, and only rescales the slopes of a binary or survival outcome.
    """
    cells = data.cells
    if any(cells.repeats(grouping, level) for grouping in cells.groupings):
        return True
    if not data.are_counts:
        return False
    unit, strays = data.units_among_outcomes(level), _STRAY_PAIRS * data.problem.places.grouped
    if (data.estimates_dispersion or data.problem.follow_up) and np.mean(np.bincount(unit) > 1) <= strays:
        return True
    return data.outcomes.has_trials and bool(np.mean(data.outcomes.pooled(unit).exposure > 1) <= strays)
