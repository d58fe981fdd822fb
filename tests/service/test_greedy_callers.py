"""One caller's requests, however costly, slow or abandoned, leave room for the others."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from tests.support.stack import Stack, alive, until

MOST_BODY = 100 * 2**20
# Drawing this map takes far longer than any test waits.
SLOW = json.dumps({"design": {"name": "huque2014", "n": 400_000}}).encode()


@pytest.fixture(scope="module")
def stack():
    with (
        Stack(api_keys="greedy:greedy,modest:modest", max_body_bytes=MOST_BODY) as running,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("TMPDIR", str(running.folder))
        running.start_store()
        running.start_api()
        running.http.headers["Authorization"] = "Bearer modest"
        assert running.http.post("/v1/datasets", content=b"a\n1\n").status_code == 201
        yield running


def begin(stack, path, body, length=None):
    connection = socket.create_connection(("127.0.0.1", stack.port))
    head = f"POST {path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer greedy\r\n"
    head += f"Content-Length: {length or len(body)}\r\n\r\n"
    connection.sendall(head.encode() + body)
    return connection


def helpers(stack):
    """The children of the API's fork server."""
    return alive(helper for child in psutil.Process(stack.api.pid).children() for helper in child.children())


def test_a_name_gets_half_of_the_helpers_and_they_end_when_it_hangs_up(stack):
    until(lambda: not helpers(stack))
    with ExitStack() as connections:
        for _ in range(10):
            connections.enter_context(begin(stack, "/v1/simulated-data", SLOW))
        for process in until(lambda: len(found := helpers(stack)) >= 4 and found):
            process.suspend()
        assert stack.http.post("/v1/simulated-data", json={"design": "huque2014"}).status_code == 200
        assert until(lambda: len(helpers(stack)) <= 4) and len(helpers(stack)) == 4
    until(lambda: not helpers(stack), 20)
    assert not stack.events("unhandled error")


def test_hanging_up_at_any_moment_harms_nobody_and_leaves_nothing(stack):
    api = psutil.Process(stack.api.pid)
    processes, descriptors = set(api.children()), api.num_fds()
    for attempt in range(80):
        with begin(stack, "/v1/datasets", b"a\n1\n"):
            time.sleep(attempt % 8 / 1000)
        if attempt % 20 == 0:
            assert stack.http.post("/v1/datasets", content=b"a\n1\n").status_code == 201
    until(lambda: not helpers(stack) and not list(stack.folder.glob("spatialme-helper-*")), 20)
    assert (set(alive(api.children())), stack.events("unhandled error")) == (processes, [])
    assert api.num_fds() <= descriptors + 10


def test_a_names_uploads_wait_for_room_that_its_own_have_taken(stack):
    with ThreadPoolExecutor() as pool:
        with begin(stack, "/v1/datasets", b"a\n", MOST_BODY), begin(stack, "/v1/datasets", b"a\n", 63 * 2**20):
            assert stack.http.post("/v1/datasets", content=b"a\n1\n").status_code == 201
            own = {"content": b"a\n1".ljust(2**21, b"\n"), "headers": {"Authorization": "Bearer greedy"}}
            waiting = pool.submit(stack.http.post, "/v1/datasets", **own)
            time.sleep(1)
            assert not waiting.done()
        assert waiting.result().status_code == 201


def test_a_small_request_for_a_huge_model_is_refused_without_work_in_the_api(stack):
    columns = {f"c{k}": [f"level {(row * (k + 1) + row // 200) % 199}" for row in range(4400)] for k in range(20)}
    columns |= {"y": [*range(4400)], "many": [f"name {row}" for row in range(4400)]}
    data = {"dataset": stack.http.post("/v1/datasets", json=columns).json()["id"]}
    before = sum(psutil.Process(stack.api.pid).cpu_times()[:2])
    for covariates, code in (([f"c{k}" for k in range(20)], "too_many_terms"), (["many"], "too_many_levels")):
        assert (
            stack.http.post("/v1/fits", json={"data": data, "outcome": "y", "covariates": covariates}).json()["code"]
            == code
        )
    assert sum(psutil.Process(stack.api.pid).cpu_times()[:2]) - before < 0.5


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/simulations", {"design": {"name": "li2009", "n": 10**400}}),
        ("/v1/simulated-data", {"design": {"name": "huque2016", "n": 10**400}}),
        ("/v1/attenuations", {"grid": {"rows": 10**400, "columns": 2}}),
    ],
)
def test_an_absurd_number_is_a_refusal(stack, path, body):
    assert stack.http.post(path, json=body).status_code == 422


def test_probes_may_use_head_and_text_answers_have_a_schema(stack):
    assert [stack.http.head(path).status_code for path in ("/healthz", "/readyz", "/")] == [200, 503, 200]
    paths = stack.http.get("/openapi.json").json()["paths"].values()
    answers = [answer for path in paths for operation in path.values() for answer in operation["responses"].values()]
    assert all("schema" in each for answer in answers for each in answer.get("content", {}).values())
