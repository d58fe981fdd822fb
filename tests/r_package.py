"""Build and check the R package, with its tests and the manual's R examples on a real server: make test-r"""

import os
import re
import subprocess

from tests.support.data import ROOT
from tests.support.stack import Stack

KEY = "key-for-the-r-package"

with Stack(api_keys=f"r:{KEY}") as stack:
    stack.start_all()
    environment = os.environ | {"SPATIALME_URL": stack.url, "SPATIALME_API_KEY": KEY, "_R_CHECK_TESTS_NLINES_": "0"}
    # Without a repository, the check looks up no package index.
    (profile := stack.folder / "profile.R").write_text(f'options(repos = c(CRAN = "file://{stack.folder}"))\n')
    (stack.folder / "src/contrib").mkdir(parents=True)
    (stack.folder / "src/contrib/PACKAGES").touch()
    environment |= {"R_PROFILE_USER": str(profile), "R_LIBS": str(stack.folder / "spatialme.Rcheck")}

    def run(*command):
        subprocess.run(command, cwd=stack.folder, env=environment, check=True)

    run("R", "CMD", "build", ROOT / "clients/r")
    run("R", "CMD", "check", "--no-manual", next(stack.folder.glob("spatialme_*.tar.gz")))
    checked = stack.folder / "spatialme.Rcheck"
    assert "Status: OK" in (checked / "00check.log").read_text()
    assert "FAIL 0 | WARN 0 | SKIP 0" in (output := (checked / "tests/testthat.Rout").read_text()), output
    (stack.folder / "examples").symlink_to(ROOT / "examples")
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for code in re.findall(r"```r\n(.*?)```", page.read_text(), re.DOTALL):
            run("Rscript", "-e", code)
