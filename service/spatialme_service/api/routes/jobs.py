"""Following jobs, and fetching what they made."""

import io
import time
from typing import Annotated, Any

import anyio
from anyio import to_thread
from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import HTMLResponse, StreamingResponse

from spatialme.results import AttenuationResult, FitResult, SensitivityResult, SimulationResult
from spatialme.tables.writing import csv_pieces
from spatialme_service.api.access import Owner
from spatialme_service.api.backend import Backend
from spatialme_service.api.problems import ConflictError, documented
from spatialme_service.api.wiring import Isolated, Root, Store
from spatialme_service.models import Job, JobPage
from spatialme_worker.records import JobRecord, Kind, Status

router = APIRouter(prefix="/v1/jobs", tags=["Jobs"])

_OUTPUT: dict[int | str, dict[str, Any]] = {
    202: {"model": Job, "description": "Not finished yet"},
    **documented(404, 409),
}
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _record(job_id: str, request: Request, owner: Owner, store: Store) -> JobRecord:
    record = store.jobs.get(owner, job_id)
    request.state.job_id = record.id
    return record


Record = Annotated[JobRecord, Depends(_record)]


async def _awaited(
    request: Request,
    record: Record,
    owner: Owner,
    store: Store,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for the job to end.")] = 0,
) -> JobRecord:
    started = time.monotonic()
    while record.pending and (waited := time.monotonic() - started) < wait and not request.app.state.stopping():
        # Short jobs are noticed within milliseconds, and long ones cost few reads.
        await anyio.sleep(min(0.002 + waited / 25, 0.25, wait - waited))
        record = await to_thread.run_sync(store.jobs.get, owner, record.id)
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
    store: Store,
    root: Root,
    kind: Kind | None = None,
    status: Status | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[int | None, Query(ge=0, le=2**53, description="As given in the `next` URL.")] = None,
) -> JobPage:
    """Your jobs, newest first."""
    records, following = store.jobs.page(owner, kind, status, limit, cursor)
    query = request.url.include_query_params(cursor=following).query
    return JobPage(
        jobs=[Job.of(record, root) for record in records], next=f"{root}/v1/jobs?{query}" if following else None
    )


@router.get("/{job_id}", responses=documented(404))
async def get_job(record: Record, root: Root) -> Job:
    return Job.of(record, root)


@router.get(
    "/{job_id}/result",
    response_model=FitResult | SensitivityResult | SimulationResult | AttenuationResult,
    responses=_OUTPUT,
)
def get_result(record: Awaited, store: Store, root: Root) -> Response:
    return (
        _not_yet(record, root)
        if record.pending
        else Response(store.jobs.result(record.id), media_type="application/json")
    )


@router.get(
    "/{job_id}/observations", response_class=Response, responses={200: {"content": {"text/csv": {}}}, **_OUTPUT}
)
def get_observations(record: Awaited, store: Store, root: Root) -> Response:
    """CSV: a line per row and method of a fit, per estimate of a simulation, or per point of a grid."""
    if record.pending:
        return _not_yet(record, root)
    headers = {"Content-Disposition": f'attachment; filename="observations-{record.id}.csv"'}
    return StreamingResponse(csv_pieces(store.observations(record.id)), headers=headers, media_type="text/csv")


@router.get("/{job_id}/report", response_class=Response, responses={200: {"content": {"text/html": {}}}, **_OUTPUT})
async def get_report(record: Awaited, store: Store, isolated: Isolated, root: Root) -> Response:
    """One self-contained HTML file."""
    if record.pending:
        return _not_yet(record, root)
    result = io.BytesIO(await to_thread.run_sync(store.jobs.result, record.id))
    page = await isolated.run(Backend.report, result, record.kind, record.id)
    return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})


@router.post("/{job_id}/cancel", responses=documented(404))
def cancel_job(record: Record, owner: Owner, store: Store, root: Root) -> Job:
    """Stop it. A job that has already ended stays as it is."""
    store.jobs.cancel(owner, record.id)
    return Job.of(store.jobs.get(owner, record.id), root)


@router.delete("/{job_id}", status_code=204, responses=documented(404))
def delete_job(record: Record, owner: Owner, store: Store) -> None:
    """Stop it, and erase it with its inputs and results."""
    store.jobs.delete(owner, record.id)
