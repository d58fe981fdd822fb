"""Run the examples of the README and the guides, and rewrite their quoted outputs: python docs/guides/refresh.py

Numbers in the prose are left alone. Read the diff, and mend them to match.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(r"```(?P<language>python|sh)\n(?P<code>[^`]*)```\n\n```text\n(?P<output>.*?)```", re.DOTALL)
INTERPRETERS = {"python": [sys.executable, "-c"], "sh": ["sh", "-ec"]}


def run(language: str, code: str) -> str:
    """Return what the code prints, in a folder that has only the example data."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "examples").symlink_to(ROOT / "examples")
        return subprocess.check_output([*INTERPRETERS[language], code], cwd=folder, env=environment, text=True)


def refreshed(example: re.Match[str]) -> str:
    """Return the example with its present output. One that was cut short keeps its number of paragraphs."""
    output = run(example["language"], example["code"])
    if example["output"].endswith("...\n"):
        paragraphs = example["output"].count("\n\n") + 1
        output = "\n\n".join(output.split("\n\n")[:paragraphs]) + "\n...\n"
    return example.string[example.start() : example.start("output")] + output + "```"


for page in [ROOT / "README.md", *sorted(Path(__file__).parent.glob("*.md"))]:
    page.write_text(EXAMPLE.sub(refreshed, page.read_text(encoding="utf-8")), encoding="utf-8")
