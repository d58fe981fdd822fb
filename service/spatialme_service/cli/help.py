"""What follows the flags in a command's help: its examples, and the methods."""

import textwrap
from typing import Any

from typer.core import TyperCommand

_EXAMPLES = {
    "fit": """
        # Counts in polygons, and a covariate with standard errors
        spatialme fit examples/nc_sids.geojson --outcome deaths --family poisson \\
          --expected expected --error-prone nonwhite --se nonwhite_se \\
          --contiguity queen --report report.html

        # A measurement at points, and a covariate whose error is unknown
        spatialme fit examples/ny_leukemia.csv --outcome Z --x x --y y \\
          --error-prone PCTOWNHOME --covariate PCTAGE65P --step PCTOWNHOME=0.1
        """,
    "sensitivity": """
        # How large must the error be to change the conclusion?
        spatialme sensitivity examples/ny_leukemia.csv --outcome Z --x x --y y \\
          --error-prone PCTOWNHOME --error-variance 0 --error-variance 0.005
        """,
    "attenuation": """
        # How much of the slope would a naive fit keep on this map?
        spatialme attenuation examples/ny_leukemia.csv --x x --y y --range 10
        """,
    "simulate": """
        # Bias and coverage on the design of Huque et al. (2016)
        spatialme simulate --design huque2016 --set n=100 --replicates 20 \\
          --method gam --method semiparametric
        """,
    "generate": """
        spatialme generate --design huque2016 --set n=100 --seed 1

        # A survey of a real share, with its margins in w_se
        spatialme generate examples/ny_leukemia.csv --x x --y y --seed 1 \\
          --set covariate=PCTAGE65P --set sample_size=100
        """,
}


class WithExamples(TyperCommand):
    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            formatter.write(textwrap.indent(textwrap.dedent(_EXAMPLES[self.name or ""]).lstrip(), "  "))


class WithMethods(WithExamples):
    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        from spatialme.estimators import METHODS

        with formatter.section("Methods"):
            formatter.write_dl([(name, f"{each.title}: {each.description}.") for name, each in METHODS.items()])
        super().format_epilog(ctx, formatter)
