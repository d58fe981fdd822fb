"""Each limit, at it and just past it, with the API's processes under a memory cap."""

import gzip
import io
import json
import sys
import threading
import zipfile

import polars as pl
import psutil
import pytest

from spatialme_service.client import ApiError
from spatialme_worker.settings import Settings
from tests.support.data import MODEL
from tests.support.refusals import DATA
from tests.support.stack import Stack, family, until

LIMITS = {
    "max_body_bytes": 2_000_000,
    "max_unpacked_bytes": 3_000_000,
    "max_rows": 1000,
    "max_columns": 10,
    "max_json_depth": 6,
    "max_knots": 30,
    "max_replicates": 20,
    "max_queued_jobs": 3,
}
CAP = 1500 * 2**20
INLINE = MODEL | {"data": {"columns": DATA}, "methods": ["ols"]}


@pytest.fixture(scope="module")
def running():
    """No worker, so accepted jobs stay queued."""
    with Stack(**LIMITS) as stack:
        stack.start_store()
        for process in family(stack.start_api()) if sys.platform == "linux" else []:
            process.rlimit(psutil.RLIMIT_DATA, (CAP, CAP))
        yield stack


@pytest.fixture
def limited(running):
    running.redis.flushall()
    return running


def outcome(response):
    return response.status_code, response.json().get("code")


def table(rows, columns):
    return pl.DataFrame({f"c{column}": range(rows) for column in range(columns)})


def test_the_defaults_are_above_what_users_bring():
    assert Settings.model_fields["max_rows"].default >= 1_000_000
    assert Settings.model_fields["max_body_bytes"].default >= 256 * 2**20


@pytest.mark.parametrize("path", ["/v1/datasets", "/v1/fits"])
def test_body_size_whether_declared_or_streamed(limited, path):
    content = (b"a\n1\n" if "datasets" in path else json.dumps(INLINE).encode()).ljust(LIMITS["max_body_bytes"], b"\n")
    for too_long in (content + b"\n", iter([content, b"\n"])):
        assert outcome(limited.http.post(path, content=too_long)) == (413, "body_too_large")
    assert not limited.stored_keys()
    assert limited.http.post(path, content=content).is_success


def test_a_streamed_form_is_cut_off_too(limited):
    form = [
        b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n',
        b"1" * LIMITS["max_body_bytes"],
    ]
    response = limited.http.post(
        "/v1/datasets", content=iter(form), headers={"Content-Type": "multipart/form-data; boundary=b"}
    )
    assert outcome(response) == (413, "body_too_large")


@pytest.mark.parametrize("packing", ["gzip", "zip"])
def test_unpacked_size(limited, packing):
    def upload(size):
        content, buffer = b"a\n1\n".ljust(size, b"\n"), io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", content)
        return outcome(
            limited.http.post(
                "/v1/datasets", content=gzip.compress(content) if packing == "gzip" else buffer.getvalue()
            )
        )

    assert upload(LIMITS["max_unpacked_bytes"]) == (201, None)
    assert upload(LIMITS["max_unpacked_bytes"] + 1) == (413, "unpacked_too_large")


def test_a_bomb_larger_than_the_cap_is_refused_unopened(limited):
    assert outcome(limited.http.post("/v1/datasets", content=gzip.compress(bytes(2**20)) * 1800)) == (
        413,
        "unpacked_too_large",
    )


@pytest.mark.parametrize("form", ["csv", "parquet", "inline"])
def test_rows_and_columns(limited, form):
    def send(rows, columns):
        if form == "inline":
            data = {"columns": table(rows, columns).to_dict(as_series=False)}
            return outcome(limited.http.post("/v1/fits", json={"data": data, "outcome": "c0"}))[1]
        getattr(table(rows, columns), f"write_{form}")(buffer := io.BytesIO())
        return outcome(limited.http.post("/v1/datasets", content=buffer.getvalue()))[1]

    assert [send(1000, 10), send(1001, 10), send(1000, 11)] == [None, "too_many_rows", "too_many_columns"]


def test_json_depth(limited):
    def send(text):
        return outcome(limited.http.post("/v1/fits", content=text))[1]

    assert send("[" * 6 + '"[[[\\"[["' + "]" * 6) == "invalid_request"
    assert send("[" * 7 + "]" * 7) == send("[" * 1_000_000) == "json_too_deep"


@pytest.mark.parametrize(
    ("path", "body", "limit", "code"),
    [
        (
            "/v1/fits",
            lambda k: INLINE | {"methods": [{"name": "semiparametric", "covariate_knots": k}]},
            30,
            "too_many_knots",
        ),
        ("/v1/fits", lambda k: INLINE | {"methods": [{"name": "gam", "rank": k}]}, 30, "too_many_knots"),
        ("/v1/simulations", lambda k: {"design": "huque2014", "replicates": k}, 20, "too_many_replicates"),
        (
            "/v1/simulations",
            lambda k: {"design": {"name": "huque2014", "n": k}, "methods": ["ols"], "replicates": 1},
            1000,
            "too_many_rows",
        ),
    ],
)
def test_knots_replicates_and_simulated_rows(limited, path, body, limit, code):
    assert outcome(limited.http.post(path, json=body(limit))) == (202, None)
    assert outcome(limited.http.post(path, json=body(limit + 1))) == (422, code)


def test_queued_jobs(limited):
    accepted = [limited.http.post("/v1/fits", json=INLINE).json() for _ in range(3)]
    refused = limited.http.post("/v1/fits", json=INLINE)
    assert (outcome(refused), refused.headers["retry-after"]) == ((429, "too_many_jobs"), "5")
    limited.http.post(accepted[0]["links"]["cancel"])
    assert limited.http.post("/v1/fits", json=INLINE).status_code == 202
    assert outcome(limited.http.get("/readyz")) == (503, "no_worker")


def test_a_full_store_refuses_new_work_whole_and_still_lets_old_work_go(limited):
    earlier = limited.http.post("/v1/fits", json=INLINE).json()
    before = limited.stored_keys()
    limited.redis.config_set("maxmemory", 1)
    try:
        assert outcome(limited.http.post("/v1/fits", json=INLINE)) == (503, "store_full")
        assert outcome(limited.http.post("/v1/datasets", content=b"a\n1\n")) == (503, "store_full")
        assert limited.stored_keys() == before
        assert limited.http.delete(earlier["links"]["self"]).status_code == 204
    finally:
        limited.redis.config_set("maxmemory", 0)
    assert not limited.stored_keys()


def test_an_absent_store_gives_503():
    with Stack() as stack:
        stack.start_api()
        for response in (
            stack.http.post("/v1/fits", json=INLINE),
            stack.http.post("/v1/datasets", content=b"a\n1"),
            stack.http.get("/readyz"),
        ):
            assert outcome(response) == (503, "store_unavailable")


def test_a_jobs_time_and_memory_and_an_uploads_memory():
    with Stack(max_job_seconds=25, max_job_memory_bytes=450 * 2**20) as stack, stack.start_all().client() as client:
        hungry = {"design": {"name": "huque2014", "n": 5000}, "methods": ["ols"], "replicates": 1}
        with pytest.raises(ApiError, match="SPATIALME_MAX_JOB_MEMORY_BYTES"):
            client.simulate(**hungry)
        with pytest.raises(ApiError, match="SPATIALME_MAX_JOB_MEMORY_BYTES"):
            client.upload(gzip.compress(b"1,2\n" * 2**18) * 300)
        assert client.wait(client.submit("fit", INLINE)).n == 60
        stack.kill(stack.worker)
        stack.start_worker(max_job_seconds=2)
        with pytest.raises(ApiError, match="SPATIALME_MAX_JOB_SECONDS"):
            client.simulate(design="huque2016", methods=["gam"], replicates=5000)


def test_other_requests_are_answered_while_a_large_upload_is_parsed(stack):
    """The parser's process is frozen, so this shows where parsing happens rather than how fast it is."""
    content = b"a,b\n" + b'1,"x"\n' * 1_500_000
    before, answers = set(family(stack.api)), []
    upload = threading.Thread(target=lambda: answers.append(stack.http.post("/v1/datasets", content=content)))
    upload.start()
    parser = until(lambda: set(family(stack.api)) - before).pop()
    parser.suspend()
    try:
        assert stack.http.post("/v1/datasets", content=b"a\n1\n").status_code == 201
        assert stack.http.post("/v1/fits", json=INLINE).status_code == 202
    finally:
        parser.resume()
    upload.join()
    assert answers[0].json()["rows"] == 1_500_000
