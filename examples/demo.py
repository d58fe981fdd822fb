"""Start the embedded stack, fit the README's example over HTTP, print the table, and stop."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from spatialme_service.client import Client

# A stack of its own, whatever server the environment points to.
environment = {name: value for name, value in os.environ.items() if not name.startswith("SPATIALME_")}
environment["SPATIALME_LOG_LEVEL"] = "ERROR"

with tempfile.TemporaryDirectory() as data_dir:
    command = [
        sys.executable,
        "-m",
        "spatialme_service",
        "serve",
        "--port",
        "0",
        "--data-dir",
        data_dir,
        "--concurrency",
        "1",
    ]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = next(word for word in server.stdout.readline().split() if word.startswith("http://"))
            print(f"Fitting disability to unemployment in 197 New York City neighbourhoods, at {url}")
            print("The first run compiles the numerical kernels, which takes some seconds.\n", flush=True)
            with Client(url) as client:
                result = client.fit(
                    client.upload(Path(__file__).with_name("nyc_disability.geojson")),
                    outcome="disability",
                    outcome_se="disability_se",
                    error_prone=[{"column": "unemployment", "moe": "unemployment_moe", "moe_level": 0.9}],
                    error_correlations=[("unemployment", "disability", 0.1)],
                    covariates=["aged_45_plus"],
                    neighbours={"contiguity": "queen"},
                    seed=1,
                )
            print(result)
        finally:
            server.terminate()
