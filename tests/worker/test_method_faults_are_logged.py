"""A fault in one method reaches the worker's log, though a computing child's own output is thrown away."""

import os

from tests.support.data import NY, NY_FIT
from tests.support.stack import Stack

BROKEN_METHOD = """
import sys

if "spatialme_worker.compute" in sys.orig_argv:
    from dataclasses import replace
    from spatialme.estimators import METHODS

    METHODS["gls"] = replace(METHODS["gls"], estimate=lambda *_: int("a secret value"))
"""


def test_the_job_succeeds_and_the_log_has_the_frames_but_not_the_text(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BROKEN_METHOD)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    with Stack(variables={"PYTHONPATH": path}) as stack, stack.start_all().client() as client:
        result = client.fit(client.upload(NY), **NY_FIT | {"methods": ["ols", "gls"]})
        assert (result["ols"].status, result["gls"].warnings[0].code) == ("ok", "internal_error")
        (line,) = stack.events("method failed")
        assert (line["method"], line["exception"], "job_id" in line) == ("gls", "ValueError", True)
        assert line["at"][-1].startswith("sitecustomize.py:")
        assert "secret" not in stack.log
