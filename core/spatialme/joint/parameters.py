"""The joint model's parameters in the data's own units, with their standard errors."""

from dataclasses import dataclass

import numpy as np

from spatialme.joint.fields import reported
from spatialme.joint.model import JointModel
from spatialme.numerics import Array
from spatialme.regression import covariance
from spatialme.regression.profile import Components
from spatialme.results.fit import Parameter

_STEP = 1e-6


@dataclass(frozen=True)
class Natural:
    """`coefficients` are the outcome's, ordered as [H, W], and `trends` (p, columns) those of the covariates' means.

    Per field, the outcome's first, `correlations` holds its range or dependence. `spatial` and `nugget` are
    covariances between the outcome's own effects and the true X.
    """

    coefficients: Array
    trends: Array
    correlations: Array
    spatial: Array
    nugget: Array
    row_variance: Array
    errors: Array

    @classmethod
    def at(cls, model: JointModel, point: Array) -> "Natural":
        """From the parameter vector followed by the means."""
        data, at = model.observations, model.layout.unpack(point[: model.layout.size])
        scales, centres = data.scales, data.centres
        own, of_covariates = data.split_means(point[model.layout.size :])
        slopes, exact = at.slopes * scales[0] / scales[1:], scales[0] * data.restore @ own
        exact[0] += centres[0] - slopes @ centres[1:]
        trends = scales[1:, None] * of_covariates @ data.covariate_restore.T
        trends[:, 0] += centres[1:]
        mixing, root = scales[:, None] * at.mixing, scales[:, None] * at.nugget_root
        return cls(
            coefficients=np.append(exact, slopes),
            trends=trends,
            correlations=np.array([model.structure.natural(theta) for theta in at.thetas]),
            spatial=(mixing * reported(at.spatial)) @ mixing.T * model.structure.unit_variance,
            nugget=(root * reported(at.nuggets)) @ root.T,
            row_variance=reported(at.row_variance) * scales[:1] ** 2,
            errors=np.array([error.reported for error in data.errors]) * at.error_scales * scales[1:] ** 2,
        )

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in vars(self).values()])

    def shaped_like(self, flat: Array) -> "Natural":
        parts = list(vars(self).values())
        pieces = np.split(flat, np.cumsum([part.size for part in parts])[:-1])
        return Natural(*(piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)))

    def components(self, thetas: Array) -> list[Components]:
        row_variances = np.append(self.row_variance, np.zeros(len(thetas) - 1))
        variances = self.spatial.diagonal(), self.nugget.diagonal(), row_variances
        return [Components(*each) for each in zip(thetas, *variances, strict=True)]


def natural_spread(model: JointModel, point: Array, spread: Array) -> Array:
    """The delta method: a root of the covariance of `Natural.flat`, from one of `point`'s."""
    moving = np.flatnonzero(spread.any(axis=1))
    steps = _STEP * np.eye(len(point))[moving]
    centre = Natural.at(model, point).flat()
    return np.array([Natural.at(model, point + step).flat() - centre for step in steps]).T / _STEP @ spread[moving]


def parameters_of(model: JointModel, fields: list[Components], values: Natural, errors: Natural) -> list[Parameter]:
    data = model.observations

    def components(j: int, prefix: str, term: str | None) -> list[Parameter]:
        spread = np.r_[errors.correlations[j], errors.spatial[j, j], errors.nugget[j, j], errors.row_variance]
        with_rows = j == 0 and data.estimates_row_variance
        fixed = model.fixed[min(j, 1)]
        return covariance.component_parameters(model.structure, fields[j], fixed, spread, with_rows, prefix, term)

    parameters = components(0, "", None)
    terms = data.problem.noisy_terms[: model.layout.p]
    for j, term in enumerate(terms, 1):
        own = components(j, "covariate_", term)
        # A shared correlation is reported once, under the outcome's name unless only X has a spatial effect.
        parameters += own[-2:] if model.shared and fields[0].spatial_variance > 0 else own
        error, error_se, known = values.errors[j - 1], errors.errors[j - 1], data.errors[j - 1].freedom is None
        parameters.append(Parameter(name="error_variance", term=term, estimate=error, se=error_se, fixed=known))
        others = [None, *(data.problem.exact_terms[column] for column in data.covariate_columns[1:])]
        entries = [
            ("covariate_slope" if other else "covariate_mean", other, value, se)
            for other, value, se in zip(others, values.trends[j - 1], errors.trends[j - 1], strict=True)
        ]
        for k, other in enumerate(terms[: j - 1], 1):
            entries.append(("covariate_spatial_covariance", other, values.spatial[j, k], errors.spatial[j, k]))
            entries.append(("covariate_residual_covariance", other, values.nugget[j, k], errors.nugget[j, k]))
        parameters += [
            Parameter(name=name, term=term, other_term=other, estimate=value, se=se)
            for name, other, value, se in entries
            if model.structure.solver or "spatial" not in name
        ]
    return parameters
