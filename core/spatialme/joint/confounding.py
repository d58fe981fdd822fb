"""Spatial confounding: G = g x (X's spatial part) + a field of its own.

At coarse scales the outcome then follows X with the slope b + g, so only X's nugget identifies b. That nugget is what
is left of W's roughness once the known error is taken away.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from spatialme.errors import NotIdentifiedError
from spatialme.joint import summary
from spatialme.joint.identification import check_reliability
from spatialme.joint.kriging import Kriged, single_fields
from spatialme.joint.maximum import Maximum, from_starts
from spatialme.joint.model import JointModel
from spatialme.joint.tolerances import SMALL_CHANGE, STRICT_LEVEL
from spatialme.regression.estimate import Estimate
from spatialme.regression.profile import CLEAR_EVIDENCE, Fixed
from spatialme.results.base import Notice


def estimate(unconfounded: Maximum, kriged: Kriged) -> Estimate:
    """The search starts from the maximum without confounding, which is also what the test compares with."""
    model = unconfounded.model.with_choices(confounded=True)
    data = model.data
    start = np.append(unconfounded.point.vector, np.zeros(len(data.classical)))
    nuggets = model.nuggets.variances[data.classical]
    maximum = from_starts(model, [start])
    if not maximum.point.vector[nuggets].all():
        # A nugget of zero hides the slope from the search, so it starts again with some.
        start[nuggets] = np.maximum(start[nuggets], 1.0)
        # Where the data hardly press it to zero, the search would drift back there, so it is held a while.
        is_pressed = (maximum.point.gradient[nuggets] < -SMALL_CHANGE).any()
        other = from_starts(model, [model.layout.box.clip(start)], held=None if is_pressed else nuggets)
        maximum = max(maximum, other, key=lambda each: each.point.value)
    warnings = [notice for j in data.classical for notice in _check_nugget(maximum, j)]
    warnings += check_reliability(maximum.point.evaluation.state, kriged)
    fitted = summary.estimate(maximum)
    gain = maximum.point.value - unconfounded.point.value
    fitted.diagnostics.confounding_p_value = p_value = float(chdtrc(len(data.classical), max(2 * gain, 0)))
    if p_value < STRICT_LEVEL:
        warnings.append(Notice.of("spatial_confounding", "by_likelihood", level=STRICT_LEVEL))
    return replace(fitted, warnings=warnings + fitted.warnings)


def _check_nugget(maximum: Maximum, field: int) -> list[Notice]:
    model = maximum.model
    term = model.data.problem.noisy_terms[field - 1]
    if maximum.point.vector[model.nuggets.variances[field]] == 0:
        raise NotIdentifiedError.of("no_detail", term=term)
    if model.choices.fixed[1].nugget is not None or _nugget_evidence(model, field) >= CLEAR_EVIDENCE:
        return []
    return [Notice.of("weak_identification", "little_detail", term=term)]


def _nugget_evidence(model: JointModel, field: int) -> float:
    """Return the likelihood ratio statistic for the true covariate's nugget, from its measurements alone."""
    data = model.data
    errors, seen = data.errors[field - 1].variances, data.cells_of[field]
    free, without = (
        single_fields(
            data, model.structure, field, seen, data.measured[:, [field - 1]], Fixed(nugget=nugget, errors=errors)
        ).fit(np.ones(1), SMALL_CHANGE)
        for nugget in (None, 0.0)
    )
    return 2 * (free.log_likelihood - without.log_likelihood)
