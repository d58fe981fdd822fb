"""The Celery app, and publishing a job's id."""

import logging
import ssl
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from celery import Celery
from kombu.exceptions import KombuError
from redis import RedisError

from spatialme_worker import logs
from spatialme_worker.settings import Settings

TASK = "spatialme.run"


def make_app(settings: Settings) -> Any:
    url = urlsplit(settings.store_url)
    query = dict(parse_qsl(url.query))
    options: dict[str, Any] = {"socket_timeout": 20, "socket_connect_timeout": 3, "socket_keepalive": True}
    broker = url._replace(query="").geturl()
    if url.scheme == "unix":
        broker = f"redis+socket://{url.netloc}{url.path}?virtual_host={query.get('db', 0)}"
    app = Celery("spatialme", broker=broker, set_as_current=False)
    app.conf.update(
        # Leases decide what runs again, so Celery must neither redeliver nor keep results.
        task_acks_late=False,
        task_ignore_result=True,
        worker_prefetch_multiplier=1,
        worker_disable_prefetch=True,
        worker_enable_remote_control=False,
        worker_redirect_stdouts=False,
        worker_proc_alive_timeout=60,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options=options,
        task_publish_retry=False,
        task_serializer="json",
        accept_content=["json"],
    )
    if url.scheme == "rediss":
        # Left to itself, Celery would not verify the certificate.
        verify = getattr(ssl, "CERT_" + query.get("ssl_cert_reqs", "required").upper().removeprefix("CERT_"))
        files = {name: query[name] for name in ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile") if name in query}
        app.conf.broker_use_ssl = {"ssl_cert_reqs": verify, "ssl_check_hostname": verify != ssl.CERT_NONE, **files}
    return app


def publish(app: Any, job: str, queue: str | None) -> None:
    """A failure here loses nothing: the job is stored, and the reaper publishes it again."""
    if queue is None:
        return
    try:
        app.send_task(TASK, args=[job], queue=queue, ignore_result=True)
    except (KombuError, RedisError, OSError) as error:
        logs.event("publish failed", logging.WARNING, job_id=job, **logs.describe(error))
