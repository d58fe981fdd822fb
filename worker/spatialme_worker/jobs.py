"""Jobs in Redis. The record is the truth; Celery's messages only say that there may be work."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

from spatialme.errors import InputError
from spatialme_worker.connection import PREFIX, key_of, new_id, not_found, pieces
from spatialme_worker.records import Claim, JobError, JobRecord, QueueFullError, check_format
from spatialme_worker.settings import Settings

FITS, CHUNKS = "spatialme.fits", "spatialme.chunks"

_TIMES = ("created_at", "started_at", "finished_at", "expires_at")
_FIELDS = ("format", "owner", "kind", "title", "status", "progress", *_TIMES, "error_code", "error_detail")
_SCAN = 200


@dataclass(frozen=True)
class Submitter:
    """`fingerprint` identifies the request, so that a reused idempotency key can be told from a retry."""

    owner: str
    request_id: str
    idempotency_key: str | None = None
    fingerprint: str = ""

    @property
    def stored_key(self) -> str:
        if self.idempotency_key is None:
            return ""
        return f"{PREFIX}owner:{self.owner}:idempotency:{hashlib.sha256(self.idempotency_key.encode()).hexdigest()}"


def _key_reused() -> InputError:
    return InputError("idempotency_key_reused", "This Idempotency-Key was used for another request. Use a new key.")


def _record(job: str, values: list[bytes | None]) -> JobRecord:
    check_format(values[0])
    fields = {name: value.decode() for name, value in zip(_FIELDS, values, strict=True) if value is not None}
    times = {name: datetime.fromtimestamp(float(fields[name]), UTC) if name in fields else None for name in _TIMES}
    error = JobError(code=fields["error_code"], detail=fields["error_detail"]) if "error_code" in fields else None
    return JobRecord.model_validate(fields | times | {"id": job, "error": error})


class Jobs:
    def __init__(self, client: Any, settings: Settings) -> None:
        self.client, self._settings = client, settings
        self._script = client.register_script(files(__package__).joinpath("jobs.lua").read_text())

    def _run(self, operation: str, *arguments: Any) -> Any:
        return self._script(args=[operation, self._settings.retention_seconds, *arguments])

    # For the API.

    def earlier(self, by: Submitter) -> str | None:
        """The job that this idempotency key has already made."""
        job = self.client.get(by.stored_key) if by.stored_key else None
        if job is None:
            return None
        fingerprint = self.client.hget(key_of("job", job.decode()), "fingerprint")
        if fingerprint and fingerprint.decode() != by.fingerprint:
            raise _key_reused()
        return job.decode() if fingerprint else None

    def create(
        self, by: Submitter, kind: str, title: str, chunks: int, request: str, table: bytes
    ) -> tuple[str, str | None]:
        """The job's id, and the queue to tell unless the job is an earlier one."""
        most = self._settings.max_queued_jobs
        outcome, *rest = self._run(
            "create",
            new_id(),
            by.owner,
            kind,
            chunks,
            request,
            by.request_id,
            most,
            by.stored_key,
            by.fingerprint,
            title,
            *pieces(table),
        )
        if outcome == b"conflict":
            raise _key_reused()
        if outcome == b"full":
            raise QueueFullError(
                "too_many_jobs",
                f"You have {most} unfinished jobs. Wait or cancel some, or raise SPATIALME_MAX_QUEUED_JOBS.",
            )
        return rest[0].decode(), rest[1].decode() if outcome == b"created" else None

    def get(self, owner: str, job: str) -> JobRecord:
        values = self.client.hmget(key_of("job", job), _FIELDS)
        if values[1] != owner.encode():
            raise not_found("job")
        return _record(job, values)

    def page(
        self, owner: str, kind: str | None, status: str | None, limit: int, before: int | None
    ) -> tuple[list[JobRecord], int | None]:
        """Newest first, and the cursor for the next page if there is one."""
        found: list[tuple[JobRecord, int]] = []
        while len(found) <= limit:
            top = "+inf" if before is None else f"({before}"
            batch = self.client.zrevrangebyscore(f"{PREFIX}owner:{owner}:jobs", top, "-inf", 0, _SCAN, withscores=True)
            if not batch:
                return [record for record, _ in found], None
            with self.client.pipeline(transaction=False) as pipeline:
                for job, _ in batch:
                    pipeline.hmget(key_of("job", job.decode()), _FIELDS)
                stored = pipeline.execute()
            records = [
                (_record(job.decode(), v), int(place)) for (job, place), v in zip(batch, stored, strict=True) if v[0]
            ]
            found += [each for each in records if kind in (None, each[0].kind) and status in (None, each[0].status)]
            before = int(batch[-1][1])
        return [record for record, _ in found[:limit]], found[limit - 1][1]

    def result(self, job: str) -> bytes:
        """Check the owner with `get` first, here and for `observations`."""
        return _present(self.client.get(f"{key_of('job', job)}:result"))

    def observations(self, job: str) -> bytes:
        return _present(b"".join(self.client.lrange(f"{key_of('job', job)}:observations", 0, -1)))

    def cancel(self, owner: str, job: str) -> None:
        self.get(owner, job)
        self._run("cancel", job, owner)

    def delete(self, owner: str, job: str) -> None:
        self.get(owner, job)
        self._run("delete", job, owner)

    # For workers. Each step succeeds only for the current claim, so repeating one is safe.

    def claim(self, job: str) -> tuple[Claim, str | None] | None:
        """The job's next pending part, and the queue to tell if more are pending."""
        reply = self._run("claim", job, self._settings.lease_seconds)
        if not reply:
            return None
        kind, part, chunks, token, seconds, request_id, queue = reply
        claim = Claim(job, kind.decode(), int(part), int(chunks), token, float(seconds), request_id.decode())
        return claim, queue.decode() if queue else None

    def input(self, job: str) -> tuple[bytes, bytes]:
        """The request and the table, which is empty if the job has none."""
        key = key_of("job", job)
        table = b"".join(self.client.lrange(f"{key}:input", 0, -1))
        # Read second: both are erased together, so a request proves that the table was whole.
        return _present(self.client.hget(key, "request")), table

    def chunk_results(self, claim: Claim) -> list[bytes]:
        stored = self.client.hgetall(f"{key_of('job', claim.job)}:chunks") if claim.chunks else {}
        return [_present(stored.get(b"%d" % part)) for part in range(claim.chunks)]

    def _for(self, claim: Claim, operation: str, *arguments: Any) -> Any:
        return self._run(operation, claim.job, claim.part, claim.token, *arguments)

    def renew(self, claim: Claim, fraction: float) -> bool:
        return bool(self._for(claim, "renew", self._settings.lease_seconds, fraction))

    def complete_chunk(self, claim: Claim, seconds: float, value: str) -> str | None:
        """The queue to tell, if this was the last chunk."""
        queue = self._for(claim, "complete_chunk", f"{seconds:.6f}", value)
        return queue.decode() if queue else None

    def complete(self, claim: Claim, result: str, observations: bytes) -> bool:
        return bool(self._for(claim, "complete", result, *pieces(observations)))

    def fail(self, claim: Claim, code: str, detail: str) -> None:
        self._for(claim, "fail", code, detail)

    def release(self, claim: Claim, crashed: bool) -> None:
        """Put the part back. Only a crash uses up one of its attempts."""
        self._for(claim, "release", int(crashed))

    def reap(self, expire_leases: bool) -> list[tuple[str, str]]:
        """The jobs to publish again, with their queues."""
        flat = [item.decode() for item in self._run("reap", int(expire_leases))]
        return list(zip(flat[::2], flat[1::2], strict=True))


def _present(content: bytes | None) -> bytes:
    if not content:
        raise not_found("job")
    return content
