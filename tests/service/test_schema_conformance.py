import subprocess
import sys
from pathlib import Path

from tests.support.data import ROOT
from tests.support.stack import Stack

CHECKS = ",".join(
    ["not_a_server_error", "ignored_auth"]
    + [f"{part}_conformance" for part in ("status_code", "content_type", "response_headers", "response_schema")]
)


def test_schemathesis_finds_no_server_error_and_no_departure_from_the_schema():
    with Stack(api_keys="fuzz:fuzz-key", max_rows=600, max_replicates=3) as stack:
        stack.start_all()
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            ROOT / "openapi/openapi.json",
            "--url",
            stack.url,
        ]
        command += ["--header", "Authorization: Bearer fuzz-key", "--checks", CHECKS, "--phases", "examples,fuzzing"]
        command += [
            "--seed",
            "1",
            "--max-examples",
            "20",
            "--generation-database",
            "none",
            "--suppress-health-check",
            "all",
        ]
        run = subprocess.run(command, cwd=stack.folder, capture_output=True, text=True, timeout=400)
        assert run.returncode == 0, run.stdout[-6000:]
        assert len(stack.events("request")) > 200
        assert not stack.events("unhandled error")
