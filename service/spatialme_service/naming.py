"""What each surface calls the request's fields."""

import json
from functools import cache
from importlib.resources import files
from typing import Literal

from spatialme.notices.wording import Name, Naming, as_fields
from spatialme.requests.families import LISTINGS

Names = Literal["fields", "flags", "controls"]


def naming_of(names: Names, kind: str) -> Naming:
    """Return the naming of the API, of the command that runs this `kind` of analysis, or of the web page."""
    if names != "flags":
        return _control if names == "controls" else as_fields
    # The API's processes seldom need the command, so they load it only now.
    from spatialme_service.cli import flags_of
    from spatialme_service.cli.messages import as_flag

    return lambda name: as_flag(name, flags_of("simulate" if kind == "simulation" else kind))


def _control(name: Name) -> str | None:
    return _controls().get(name.name if name.value is None else f"{name.name}: {name.value}")


@cache
def _controls() -> dict[str, str]:
    """Return the list that the page's own scripts read too, with each family's choice added."""
    controls = dict(json.loads(files(__package__).joinpath("web", "controls.json").read_text(encoding="utf-8")))
    return controls | {f"family: {name}": f"{controls['family']} = “{each.label}”" for name, each in LISTINGS.items()}
