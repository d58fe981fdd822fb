"""Following jobs, and fetching what they made."""

import time
from collections.abc import AsyncIterator
from itertools import chain, islice
from typing import Annotated, Any

import anyio
from anyio import to_thread
from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import HTMLResponse, StreamingResponse

from spatialme.results import AttenuationResult, FitResult, SensitivityResult, SimulationResult
from spatialme_service.api.access import Owner
from spatialme_service.api.openapi import TEXT
from spatialme_service.api.problems import ConflictError, documented
from spatialme_service.api.wiring import Isolated, Root, Served, next_url
from spatialme_service.models import Job, JobPage
from spatialme_service.naming import Names
from spatialme_worker.records import JobRecord, Kind, Status

router = APIRouter(prefix="/v1/jobs", tags=["Jobs"])

_OUTPUT: dict[int | str, dict[str, Any]] = {
    202: {"model": Job, "description": "Not finished yet"},
    **documented(404, 409),
}
# In case the news of a job's end is lost, or the server is stopping.
_REREAD_SECONDS = 0.25
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _record(job_id: str, request: Request, owner: Owner, backend: Served) -> JobRecord:
    record = backend.jobs.get(owner, job_id)
    request.state.job_id = record.id
    return record


Record = Annotated[JobRecord, Depends(_record)]


async def _awaited(
    job_id: str,
    request: Request,
    owner: Owner,
    backend: Served,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for the job to end.")] = 0,
) -> JobRecord:
    started = time.monotonic()
    with request.app.state.endings.of(job_id) as ended:
        while (record := await to_thread.run_sync(_record, job_id, request, owner, backend)).pending:
            if (left := started + wait - time.monotonic()) <= 0 or request.app.state.stopping():
                break
            with anyio.move_on_after(min(_REREAD_SECONDS, left)):
                await ended.wait()
            ended.clear()
    if record.error:
        raise ConflictError(record.error.code, record.error.detail)
    return record


Awaited = Annotated[JobRecord, Depends(_awaited)]


def _not_yet(record: JobRecord, root: str) -> Response:
    return Response(Job.of(record, root).model_dump_json(), 202, {"Retry-After": "1"}, "application/json")


@router.get("")
def list_jobs(
    request: Request,
    owner: Owner,
    backend: Served,
    root: Root,
    kind: Kind | None = None,
    status: Status | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[int | None, Query(ge=0, le=2**53, description="As given in the `next` URL.")] = None,
) -> JobPage:
    """Your jobs, newest first."""
    records, following = backend.jobs.page(owner, kind, status, limit, cursor)
    return JobPage(jobs=[Job.of(record, root) for record in records], next=next_url(request, "/v1/jobs", following))


@router.get("/{job_id}", responses=documented(404))
async def get_job(record: Record, root: Root) -> Job:
    return Job.of(record, root)


@router.get(
    "/{job_id}/result",
    response_model=FitResult | SensitivityResult | SimulationResult | AttenuationResult,
    responses=_OUTPUT,
)
def get_result(record: Awaited, backend: Served, root: Root) -> Response:
    if record.pending:
        return _not_yet(record, root)
    pieces = backend.jobs.pieces(record.id, "result")
    head = list(islice(pieces, 2))
    if len(head) == 1:
        return Response(head[0], media_type="application/json")
    return StreamingResponse(chain(head, pieces), media_type="application/json")


@router.get(
    "/{job_id}/observations", response_class=Response, responses={200: {"content": {"text/csv": TEXT}}, **_OUTPUT}
)
async def get_observations(record: Awaited, isolated: Isolated, root: Root) -> Response:
    """CSV: a line per row and method of a fit, per estimate of a simulation, or per point of a grid."""
    if record.pending:
        return _not_yet(record, root)
    headers = {"Content-Disposition": f'attachment; filename="observations-{record.id}.csv"'}
    first, rest = await isolated.stream("observations", None, record.id)

    async def pieces() -> AsyncIterator[bytes]:
        yield first
        async for piece in rest:
            yield piece

    return StreamingResponse(pieces(), headers=headers, media_type="text/csv")


@router.get("/{job_id}/report", response_class=Response, responses={200: {"content": {"text/html": TEXT}}, **_OUTPUT})
async def get_report(
    record: Awaited,
    isolated: Isolated,
    root: Root,
    names: Annotated[
        Names, Query(description="What its remedies name: request fields, the command's flags or the page's controls.")
    ] = "fields",
) -> Response:
    """One self-contained HTML file."""
    if record.pending:
        return _not_yet(record, root)
    page = await isolated.run("downloads", "report", None, record.kind, record.id, names)
    return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})


@router.post("/{job_id}/cancel", responses=documented(404))
def cancel_job(record: Record, owner: Owner, backend: Served, root: Root) -> Job:
    """Stop it. A job that has already ended stays as it is."""
    backend.jobs.cancel(record)
    return Job.of(backend.jobs.get(owner, record.id), root)


@router.delete("/{job_id}", status_code=204, responses=documented(404))
def delete_job(record: Record, backend: Served) -> None:
    """Stop it, and erase it with its inputs and results."""
    backend.jobs.delete(record)
