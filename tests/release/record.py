"""Record what a release offers and answers: python -m tests.release.record COMMIT, in a checkout of that commit.

A release's record is never written again.
"""

import json
import sys
from pathlib import Path

from tests.release import requests
from tests.release.surface import surface


def main(commit):
    folder = Path(__file__).with_name(commit)
    folder.mkdir()
    answers = {
        "fits": {name: requests.fit_answer(name) for name in requests.FITS},
        "sensitivity": requests.sensitivity_answer(),
        "simulation": requests.simulation_answer(),
        "attenuation": requests.attenuation_answer(),
    }
    (folder / "surface.txt").write_text("\n".join(surface()) + "\n")
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
