"""One module for each family that `requests.families` lists, with its `FAMILY`."""

from importlib import import_module

from spatialme.families.base import Distribution
from spatialme.requests.families import LISTINGS, Family

FAMILIES: dict[Family, Distribution] = {name: import_module(f"{__name__}.{name}").FAMILY for name in LISTINGS}
