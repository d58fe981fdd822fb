"""The defaults of a design's periods, groups, rows and follow-up, which depend on the rest of it."""

from spatialme.requests.design import Model

_AUTOCORRELATION = 0.6
_GROUP_VARIANCE = 0.2
_ROW_VARIANCE = 1.0
_WEIBULL_SHAPE = 1.5
_CENSORED = 0.3


def study_settings(design: Model, real_variance: float | None, unit_variance: float) -> dict[str, float]:
    """Return the fields that were left out, of those parts that the design has.

    `real_variance` is that of a real covariate. A field with the variance `unit_variance` has values of order one.
    """
    settings: dict[str, float] = {}
    if design.is_panel:
        settings |= _of_panel(design, real_variance, unit_variance)
    if design.groupings:
        settings |= {"group_variance": _GROUP_VARIANCE, "covariate_group_variance": 0.0}
    if design.per == "row":
        settings["covariate_row_variance"] = _ROW_VARIANCE if real_variance is None else real_variance
    if design.has_follow_up:
        settings |= {"weibull_shape": _WEIBULL_SHAPE, "censored": _CENSORED}
    settings = {name: value for name, value in settings.items() if getattr(design, name) is None}

    # The nugget of a single time would be a row's own frailty, under which the hazards are not proportional.
    if design.has_follow_up and design.rows_per_area == 1:
        nugget = "changing_residual_variance" if design.is_panel else "residual_variance"
        if nugget in settings or nugget not in design.model_fields_set:
            settings[nugget] = 0.0
    return settings


def _of_panel(design: Model, real_variance: float | None, unit_variance: float) -> dict[str, float]:
    autocorrelation = _AUTOCORRELATION if design.autocorrelation is None else design.autocorrelation
    spatial = design.covariate_spatial_variance / 2
    residual = design.covariate_residual_variance / 2
    if real_variance is not None:
        spatial = unit_variance * real_variance / 4
        residual = real_variance / 4
    return {
        "changing_spatial_variance": design.spatial_variance / 2,
        "changing_residual_variance": design.residual_variance / 2,
        "autocorrelation": autocorrelation,
        "covariate_changing_spatial_variance": spatial,
        "covariate_changing_residual_variance": residual,
        "covariate_autocorrelation": autocorrelation,
    }
