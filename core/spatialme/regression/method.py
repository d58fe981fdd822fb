"""What a method says of itself. Requests, the report, the page and the command all read it from here."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from spatialme.limits import Limits
from spatialme.problem.problem import ALL_ERROR_FEATURES, ErrorFeature, Feature, Problem
from spatialme.regression.estimate import Estimate
from spatialme.requests.families import Family, kind_of
from spatialme.requests.methods import Options


@dataclass(frozen=True, kw_only=True)
class Method:
    options: type[Options]
    # Completes "<label> is ...", as in a paper's methods section.
    description: str
    # What it is, for someone who does not know its name.
    title: str
    # Replaces `description` in the account of one run, given its request and options as in the provenance.
    as_run: Callable[[dict[str, Any], dict[str, Any]], str] | None = None
    reference: str | None = None
    estimate: Callable[[Problem, Any], Estimate]
    # Checks, without fitting, that the method applies, and fills in its defaults.
    resolve: Callable[[Problem, Any, Limits], Options] = lambda problem, options, limits: options
    corrected: bool = False
    uses_error: bool = False
    one_covariate: bool = False
    needs_location: bool = False
    gaussian: bool = True
    counts: bool = False
    own_bootstrap: bool = False
    features: Collection[Feature] = ()
    # Those that it allows for. A naive method needs none, and one that never reads an error's size no `margins`.
    error_features: Collection[ErrorFeature] = ()
    # Whether rows without an outcome or a measurement inform it. If not, it needs enough complete rows.
    infers_missing: bool = False

    @property
    def name(self) -> str:
        return str(self.options.model_fields["name"].default)

    def takes(self, family: Family) -> bool:
        return self.counts if kind_of(family).is_count else self.gaussian

    def can_use(self, feature: Feature | ErrorFeature) -> bool:
        if feature in ALL_ERROR_FEATURES:
            unaffected = not self.uses_error if feature == "margins" else not self.corrected
            return unaffected or feature in self.error_features
        return feature in self.features

    def default_options(self) -> Options:
        return self.options.model_validate({})
