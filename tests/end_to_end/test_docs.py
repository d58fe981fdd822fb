"""The documentation's examples run, and its lists are complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from spatialme_worker.settings import Settings
from tests.support.data import ROOT, program
from tests.support.stack import environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = [
    pytest.param(page, *found, id=f"{page.name}-{index}")
    for page in PAGES
    for index, found in enumerate(
        re.findall(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text(), re.DOTALL)
    )
]


def interpreter(language):
    if language == "python":
        return [sys.executable, "-c"]
    program("curl")
    return ["sh", "-ec"]


@pytest.mark.parametrize(("page", "language", "code", "output"), EXAMPLES)
def test_an_example_runs(stack, tmp_path, page, language, code, output):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    env = environment() | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    code = code.replace("localhost:8000", f"127.0.0.1:{stack.port}").replace("curl -sS", "curl -sS --fail")
    run = subprocess.run([*interpreter(language), code], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout or (tmp_path / "report.html").exists()
    if output.endswith("...\n"):
        assert run.stdout.startswith(output.removesuffix("...\n"))
    elif output:
        assert run.stdout == output
    if page.parent.name == "guides":
        sentence = " ".join(re.findall("(?m)^> (.*)", page.read_text()))
        numbers = re.findall(r"\d\.\d\d", sentence)
        assert len(numbers) >= 3 and [number for number in numbers if number not in run.stdout] == []


def test_every_setting_is_documented():
    settings = (ROOT / "docs/settings.md").read_text()
    assert [name for name in Settings.model_fields if f"`SPATIALME_{name.upper()}`" not in settings] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def exists(file, anchor):
        target = page.parent / file if file else page
        headings = re.findall("(?m)^#+ (.*)", target.read_text()) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
        return anchor in anchors if anchor else target.exists()

    links = re.findall(r"\]\(([^)#]*)(?:#([^)]*))?\)", page.read_text())
    assert [link for link in links if not exists(*link)] == []
