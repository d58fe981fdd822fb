"""An event or none, by the end of a row's follow-up. Given the baseline hazard, its density in eta is Poisson's."""

from spatialme.families.poisson import Poisson

FAMILY = Poisson()
