"""The product installed outside the checkout, and the container files as far as they go without an engine.

Each installation is real but borrows this environment's dependencies, so that the tests need no network.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest
import yaml

from spatialme_service.embedded import store_command
from spatialme_worker.settings import Settings
from tests.support.compose import KEY, SERVICES, OnLoopback
from tests.support.data import NY, NY_FIT, ROOT, program
from tests.support.stack import Stack, environment, free_port, until

DOCKERFILE = (ROOT / "Dockerfile").read_text()
FLAGS = ["--outcome", "Z", "--error-prone", "PCTOWNHOME", "--x", "x", "--y", "y", "--method", "ols", "--json"]


def call(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **options).stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Only what the Dockerfile's build stage copies."""
    folder = tmp_path_factory.mktemp("source")
    for name in " ".join(re.findall(r"^COPY (?!--)(.+) \S+$", DOCKERFILE, re.MULTILINE)).split():
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    return folder


def install(requirement, folder):
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    python = folder / "bin/python"
    site = call(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    # A plain path entry does not run that folder's own .pth files, so the checkout stays out of reach.
    (folder / site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    call(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--ignore-installed",
        requirement,
    )
    assert call(python, "-c", "import spatialme; print(spatialme.__file__)", cwd=folder).startswith(site)
    return folder / "bin/spatialme"


@pytest.fixture(scope="module")
def from_wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    return install(next(folder.glob("*.whl")), folder / "environment")


@pytest.fixture(scope="module")
def from_git(source, tmp_path_factory):
    git = [program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
        call(*git, *step)
    return install(f"git+file://{source}", tmp_path_factory.mktemp("git") / "environment")


@pytest.mark.parametrize("installation", ["from_wheel", "from_git"])
def test_serve_and_fit_work_when_installed(installation, request):
    command = request.getfixturevalue(installation)
    with Stack() as stack:
        stack.start(
            [command, "serve", "--port", str(stack.port), "--data-dir", "data", "--concurrency", "1"], redis_url=""
        )
        stack.wait_until_ready()
        here = call(command, "fit", NY, *FLAGS, cwd=stack.folder, env=environment())
        there = call(command, "fit", NY, *FLAGS, "--server", stack.url, "--report", "report.html", cwd=stack.folder)
        assert json.loads(here)["fits"] == json.loads(there)["fits"]
        assert stack.http.get("/").is_success
        for name in ("ny_leukemia.csv", "nyc_disability.geojson", "nyc_disability.LICENSE.txt"):
            assert stack.http.get(f"/static/{name}").is_success


def test_the_compose_commands_start_a_working_stack_from_the_wheel(from_wheel):
    with Stack() as stack:
        compose = OnLoopback(stack.port, free_port())

        def settings(service):
            return {
                name.removeprefix("SPATIALME_").lower(): value for name, value in compose.environment(service).items()
            }

        stack.start([store_command(stack.folder)[0], *compose.command("redis")[1:]])
        for service in ("api", "worker", "worker"):
            stack.start([from_wheel, *compose.command(service)[1:]], **settings(service))
        stack.wait_until_ready()
        with stack.client(api_key=KEY) as client:
            assert client.fit(client.upload(NY), **NY_FIT | {"methods": ["ols"]}).n == 281
        assert (
            "spatialme_store_room_bytes 3.4"
            in stack.http.get("/metrics", headers={"Authorization": f"Bearer {KEY}"}).text
        )
        api_check = [*json.loads(re.search(r"HEALTHCHECK .* CMD (.*)", DOCKERFILE)[1]), "--port", compose.api_port]
        for check, service in ((api_check, "api"), (SERVICES["worker"]["healthcheck"]["test"][1:], "worker")):
            command, env = [from_wheel, *check[1:]], environment(**settings(service))
            assert until(lambda command=command, env=env: subprocess.run(command, env=env).returncode == 0, 30)
    assert json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1]) == SERVICES["api"]["command"]


def test_compose_passes_on_every_setting():
    text = (ROOT / "docker-compose.yml").read_text()
    assert [name for name in Settings.model_fields if f"SPATIALME_{name.upper()}:" not in text] == []


def test_compose_is_valid_and_keeps_the_store_private():
    resolved = yaml.safe_load(call(program("docker-compose"), "config", cwd=ROOT, env={"PATH": os.environ["PATH"]}))
    assert "ports" not in resolved["services"]["redis"]
    assert not resolved["services"]["api"]["environment"]["SPATIALME_API_KEYS"]
    assert not resolved["services"]["worker"].keys() & {"ports", "container_name"}
