"""What the client repeats, against a stand-in for a proxy."""

import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from spatialme_service.client import ApiError, Client


@contextmanager
def proxy(*answers):
    """Each answer is a status, and the seconds before it."""
    left = list(answers)

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            status, seconds = left.pop(0)
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            time.sleep(seconds)
            self.send_response(status)
            self.end_headers()

        do_POST = do_DELETE = answer

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            with Client(f"127.0.0.1:{server.server_port}", retry_seconds=0.5) as client:
                yield client, left
        finally:
            server.shutdown()


def test_the_time_for_retries_starts_at_the_first_failure():
    with proxy((502, 0.7), (204, 0)) as (client, left):
        client.delete_job("a")
    assert left == []


@pytest.mark.parametrize("status", [502, 503, 504])
def test_an_upload_that_may_have_arrived_is_not_sent_again(status):
    with proxy((status, 0), (201, 0)) as (client, left), pytest.raises(ApiError):
        client.upload(b"a\n1\n")
    assert len(left) == 1
