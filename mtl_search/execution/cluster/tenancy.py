"""The calls that a Dask worker answers. It serves one search at a time, for as long as that driver lives."""

import asyncio
import logging
import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mtl_search.execution.cluster.station import REPLY_SECONDS, Setup, Station, explained
from mtl_search.execution.devices import Placement, place_workers

PATIENCE_SECONDS = 120.0
"""How long a driver or a worker may be out of reach before the other gives it up."""


@dataclass(frozen=True)
class Ticket:
    """Who calls: the Dask client, the search that uses it, and that search's attempt to reach this worker."""

    client: str
    search: str
    attempt: str


@dataclass(frozen=True)
class Machine:
    """Workers with the same `name` number their GPUs alike. `placements` has one for each GPU, or the CPU."""

    name: str
    placements: list[Placement]


@dataclass(frozen=True)
class Answer:
    """Keeps Dask from converting a value on its way. An unknown ticket is not `granted`."""

    value: Any = None
    granted: bool = True


@dataclass
class _Tenant:
    ticket: Ticket
    station: Station
    last_call: float = field(default_factory=time.monotonic)
    watch: "asyncio.Task[None] | None" = None


# By worker, since several can share a process. Only their event loop touches it.
_tenants: dict[str, _Tenant] = {}


async def answer_mtl_search(ticket: Ticket, call: str, *arguments: Any, dask_worker: Any) -> Answer:
    """Run `survey`, `move_in`, `move_out` or a method of the ticket's station. An error is returned, not raised."""
    logging.getLogger("distributed.worker").addFilter(_is_not_about_a_call)
    tenant = _tenants.get(dask_worker.id)
    try:
        if call == "survey":
            return Answer(await asyncio.to_thread(_survey, *arguments))
        if call == "move_in":
            return await _move_in(dask_worker, ticket, *arguments)
        if tenant is None or tenant.ticket != ticket:
            return Answer(granted=False)
        tenant.last_call = time.monotonic()
        if call == "move_out":
            await _evict(dask_worker, tenant)
        elif call != "stay":
            return Answer(await asyncio.to_thread(getattr(tenant.station, call), *arguments))
    except Exception as error:
        # A worker that is closing deletes its scratch folder under us.
        if dask_worker.status.name.startswith("clos") or _tenants.get(dask_worker.id) is not tenant:
            return Answer(granted=False)
        return Answer(explained(error, Path(dask_worker.local_directory)))
    return Answer()


def _survey(threads: int | None) -> Machine:
    placements = place_workers(None, None, threads)
    name = f"{socket.gethostname()} {os.environ.get('SLURM_JOB_ID', '')}"
    return Machine(name, list(dict.fromkeys(placements)))


async def _move_in(worker: Any, ticket: Ticket, setup: Setup, placement: Placement) -> Answer:
    while earlier := _tenants.get(worker.id):
        if earlier.ticket.search != ticket.search:
            return Answer(False)
        await _evict(worker, earlier)
    tenant = _tenants[worker.id] = _Tenant(ticket, Station(setup, placement, worker.local_directory))
    tenant.watch = asyncio.create_task(_evict_when_abandoned(worker, tenant))
    return Answer(True)


async def _evict(worker: Any, tenant: _Tenant) -> None:
    await asyncio.to_thread(tenant.station.close)
    if _tenants.get(worker.id) is tenant:
        del _tenants[worker.id]


async def _evict_when_abandoned(worker: Any, tenant: _Tenant) -> None:
    while _tenants.get(worker.id) is tenant:
        await asyncio.sleep(REPLY_SECONDS)
        silence = time.monotonic() - tenant.last_call
        if silence > PATIENCE_SECONDS or (
            silence > 2 * REPLY_SECONDS and await _has_left(worker, tenant.ticket.client)
        ):
            await _evict(worker, tenant)


async def _has_left(worker: Any, client: str) -> bool:
    """The scheduler sees a killed driver's connection close, which tells it from a slow one."""
    actions = []
    with suppress(Exception):
        events = await asyncio.wait_for(worker.scheduler.events(topic=client), 10)
        actions = [event["action"] for _, event in events if event["action"].endswith("-client")]
    return actions[-1:] == ["remove-client"]


def _is_not_about_a_call(record: logging.LogRecord) -> bool:
    """Dask would log a line a second for weeks."""
    return record.levelno > logging.INFO or record.args != (answer_mtl_search.__name__,)
