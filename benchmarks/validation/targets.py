"""The papers' cells that must hold at 1,000 replicates. The tests run the `quick` ones briefly."""

from dataclasses import dataclass
from typing import Any

from spatialme.results.simulation import MethodSummary, Summary


@dataclass(frozen=True)
class Target:
    preset: str
    design: dict[str, Any]
    label: str
    value: float
    tolerance: float
    quick: bool
    parameter: str | None = None

    @property
    def cell(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.design.items() if name != "name")

    @property
    def title(self) -> str:
        return f"{self.preset}, {self.cell}: {self.label} {self.parameter or 'slope'}"

    def summary(self, method: MethodSummary) -> Summary:
        return method.parameter(self.parameter) if self.parameter else method.coefficient("w")


def _targets() -> list[Target]:
    targets = []
    for error, ols, gam in ((0.25, 1.927, 1.32), (0.5, 1.858, 0.99)):
        for reach in (0.1, 0.3, 0.5):
            cell = "huque2016-table1", {"name": "huque2016", "error_variance": error, "range": reach}
            rows = [("ols", ols, 0.01), ("gam", gam, 0.06), ("semiparametric", 2, 0.05)]
            targets += [Target(*cell, *row, quick=reach == 0.3) for row in rows]
            targets.append(Target(*cell, "semiparametric", error, 0.05 * error, reach == 0.3, "error_variance"))
    for reach, value in ((5, 2.028), (10, 1.973)):
        design = {"name": "jsm2014", "covariate_range": reach, "range": reach}
        targets.append(Target("jsm2014-table1", design, "semiparametric", value, 0.05, quick=True))
    for reach, ols, gls, transformed in ((1, 1.689, 1.683, 2.0), (5, 1.687, 1.641, 1.988), (10, 1.670, 1.562, 1.982)):
        design = {"name": "huque2014", "covariate_range": reach, "range": reach}
        rows = [
            ("ols", ols, 0.02),
            ("gls", gls, 0.035),
            ("moments_true_error", 2, 0.05),
            ("transformation_true_error", transformed, 0.035),
        ]
        targets += [Target("huque2014-table1", design, *row, quick=reach == 5) for row in rows]
    grid = {"name": "li2009", "n": 400}
    targets += [
        Target("li2009-table1", grid, *row, quick=True) for row in (("gls", 0.318, 0.01), ("joint_ml", 0.503, 0.01))
    ]
    for table, covariance, value in ((2, "gaussian", 0.498), (3, "exponential", 0.495)):
        targets.append(
            Target(f"li2009-table{table}", grid | {"covariance": covariance}, "joint_ml", value, 0.015, quick=True)
        )
    return targets


PAPER_TARGETS = _targets()
