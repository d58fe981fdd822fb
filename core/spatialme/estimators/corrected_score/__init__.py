"""The corrected score: a spatial regression's equations, less the bias that the stated errors give them."""

from spatialme.estimators.corrected_score.summary import estimate
from spatialme.limits import Limits
from spatialme.problem.problem import ALL_ERROR_FEATURES, Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import not_applicable
from spatialme.regression.method import Method
from spatialme.regression.references import NAKAMURA_1990
from spatialme.regression.structures import INSTRUMENTED
from spatialme.requests.methods import CorrectedScore


def resolve(problem: Problem, options: CorrectedScore, limits: Limits) -> CorrectedScore:
    if not problem.classical:
        raise not_applicable("`corrected_score` corrects readings, and these are all predictions. Use `joint_ml`.")
    for k in problem.classical:
        if problem.errors[k] is None:
            raise not_applicable(
                f"`corrected_score` needs the error's size for '{problem.noisy_terms[k]}': give its `se`, `moe`, "
                "`variance`, `repeats` or `validation`, or run a sensitivity analysis."
            )
    covariance.check_size(problem, options.name, problem.complete)
    return covariance.resolve(problem, options, INSTRUMENTED, needs_map=False)


METHOD = Method(
    options=CorrectedScore,
    title="Corrected, allowing for noisy margins",
    description="a regression whose estimating equations are corrected for the stated errors (after Nakamura 1990), "
    "with weights that ignore each place's own margin, and intervals from a test that allows for unequal variances; "
    "its spatial form is spatialme's own and has not been peer-reviewed",
    reference=NAKAMURA_1990,
    estimate=estimate,
    resolve=resolve,
    corrected=True,
    uses_error=True,
    counts=True,
    features=("area", "weights", "outcome_se", "incomplete", "interactions", "berkson"),
    error_features=ALL_ERROR_FEATURES,
)
