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

from mtl_search.execution.cards import job_has_gpus
from mtl_search.execution.cluster.remote.runner import REPLY_SECONDS, Runner, Setup, explained
from mtl_search.execution.devices import Placement, card_fault, place_workers

TIMEOUT_SECONDS = 120.0
"""How long a driver or a worker may be out of reach before the other gives it up."""


@dataclass(frozen=True)
class Caller:
    """Who calls: the Dask client, the search that uses it, and that search's attempt to reach this worker."""

    client: str
    search: str
    attempt: str


@dataclass(frozen=True)
class Machine:
    """Workers with the same `name` number their GPUs alike. The `gpus` have not been tested yet."""

    name: str
    gpus: list[Placement]
    cpu: Placement
    warnings: list[str]
    was_given_gpus: bool


@dataclass(frozen=True)
class Answer:
    """Keeps Dask from converting a value on its way. An unknown caller is not `granted`."""

    value: Any = None
    granted: bool = True


@dataclass
class _Lease:
    caller: Caller
    runner: Runner
    last_call: float = field(default_factory=time.monotonic)
    watch: "asyncio.Task[None] | None" = None


# By the Dask worker's id, since several can share a process. Only their event loop touches it.
_leases: dict[str, _Lease] = {}


async def answer_mtl_search(caller: Caller, call: str, *arguments: Any, dask_worker: Any) -> Answer:
    """Run `devices`, `probe`, `attach`, `detach` or a method of the caller's runner. Errors are returned."""
    logging.getLogger("distributed.worker").addFilter(_is_not_about_a_call)
    lease = _leases.get(dask_worker.id)
    try:
        if call == "devices":
            return Answer(await asyncio.to_thread(_devices, *arguments))
        if call == "probe":
            # A card that another search fills would look broken.
            is_occupied = lease is not None and lease.caller.search != caller.search
            return Answer(None if is_occupied else await asyncio.to_thread(_probe, *arguments))
        if call == "attach":
            return await _attach(dask_worker, caller, *arguments)
        if lease is None or lease.caller != caller:
            return Answer(granted=False)
        lease.last_call = time.monotonic()
        if call == "detach":
            await _release(dask_worker, lease)
        elif call != "ping":
            return Answer(await asyncio.to_thread(getattr(lease.runner, call), *arguments))
    except Exception as error:
        # A worker that is closing deletes its scratch folder under us.
        if dask_worker.status.name.startswith("clos") or _leases.get(dask_worker.id) is not lease:
            return Answer(granted=False)
        return Answer(explained(error, Path(dask_worker.local_directory)))
    return Answer()


def _devices(threads: int | None, per_run: int) -> Machine:
    warnings: list[str] = []
    placements = place_workers(None, None, threads, per_run=per_run, warn=warnings.append)
    return Machine(
        name=f"{socket.gethostname()} {os.environ.get('SLURM_JOB_ID', '')}",
        gpus=[each for each in placements if each.card],
        cpu=place_workers("cpu", 1, threads, per_run=per_run)[0],
        # Advice about --devices is for local workers.
        warnings=[each.partition("\n")[0] for each in warnings if "--devices mps" not in each],
        was_given_gpus=job_has_gpus(),
    )


def _probe(placement: Placement, mixed_precision: bool) -> str | None:
    faults = (card_fault(card, mixed_precision=mixed_precision) for card in str(placement.card).split(","))
    return next(filter(None, faults), None)


async def _attach(worker: Any, caller: Caller, setup: Setup, placement: Placement) -> Answer:
    while earlier := _leases.get(worker.id):
        if earlier.caller.search != caller.search:
            return Answer(False)
        await _release(worker, earlier)
    lease = _leases[worker.id] = _Lease(caller, Runner(setup, placement, worker.local_directory))
    lease.watch = asyncio.create_task(_release_when_abandoned(worker, lease))
    return Answer(True)


async def _release(worker: Any, lease: _Lease) -> None:
    await asyncio.to_thread(lease.runner.close)
    if _leases.get(worker.id) is lease:
        del _leases[worker.id]


async def _release_when_abandoned(worker: Any, lease: _Lease) -> None:
    while _leases.get(worker.id) is lease:
        await asyncio.sleep(REPLY_SECONDS)
        silence = time.monotonic() - lease.last_call
        is_late = silence > 2 * REPLY_SECONDS
        if silence > TIMEOUT_SECONDS or (is_late and await _has_left(worker, lease.caller.client)):
            await _release(worker, lease)


async def _has_left(worker: Any, client: str) -> bool:
    """The scheduler sees a killed driver's connection close, which tells it from a slow one."""
    actions = []
    with suppress(Exception):
        events = await asyncio.wait_for(worker.scheduler.events(topic=client), 10)
        actions = [event["action"] for _, event in events if event["action"].endswith("-client")]
    return actions[-1:] == ["remove-client"]


def _is_not_about_a_call(record: logging.LogRecord) -> bool:
    """Dask logs each call, which would be a line a second for the whole search."""
    return record.levelno > logging.INFO or record.args != (answer_mtl_search.__name__,)
