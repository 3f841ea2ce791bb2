"""The trial of this process: in a worker, in a script that a worker started, or outside any search."""

import atexit
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import torch

from mtl_search.core.run_config import RunConfig
from mtl_search.core.trial_messages import ADDRESS_VARIABLE, Assignment, Link, Paused
from mtl_search.trial.trial import Trial

_USUAL_EPOCHS = 10
_current: Trial | None = None


def get_trial(*, winner: str | os.PathLike[str] | None = None, **defaults: Any) -> Trial:
    """The trial of this process.

    Outside a search it is made from `lr`, `weight_decay`, `epochs`, `seed`, `device`, `tasks` and `options`, and
    weighs all tasks equally. Other keywords are options too. With `winner`, a search's folder, it has the method and
    the settings that won there, but your `seed` and `device`. In a search the run's own values replace the
    defaults. A later call without arguments gives the same trial.
    """
    global _current
    if _current is None and ADDRESS_VARIABLE in os.environ:
        link = connect()
        _current = Trial(link.receive(), link)
        atexit.register(_close_script, _current, os.getpid())
    lr, weight_decay = defaults.get("lr", 1e-3), defaults.get("weight_decay", 0.0)
    epochs, seed = defaults.get("epochs", _USUAL_EPOCHS), defaults.get("seed", 0)
    named = ("lr", "weight_decay", "epochs", "seed", "device", "tasks", "options")
    options = {**defaults.get("options", {}), **{k: v for k, v in defaults.items() if k not in named}}
    if _current is None or (not _current.in_search and (defaults or winner)):
        device = str(defaults.get("device", "cuda" if torch.cuda.is_available() else "cpu"))
        if winner is None:
            run = RunConfig(method="ew", lr=lr, weight_decay=weight_decay, seed=seed, epochs=epochs)
            tasks: dict[str, Any] = {task: {} for task in defaults.get("tasks", ())}
            assignment = Assignment(run=run, device=device, metrics=tasks)
        else:
            from mtl_search.export import winning_recipe  # it reads searches, which workers never do

            assignment = winning_recipe(Path(winner), device)
            assignment = replace(
                assignment, run=replace(assignment.run, seed=defaults.get("seed", assignment.run.seed))
            )
        _current = Trial(assignment, None, sets_epochs=winner is not None or "epochs" in defaults)
    _current.options = options | _current.options
    return _current


def call(function: Callable[[Trial], object], link: Link) -> None:
    """Train the run that the link assigns."""
    global _current
    trial = _current = Trial(link.receive(), link)
    try:
        try:
            function(trial)
        except SystemExit as exit:
            if exit.code or isinstance(exit, Paused):
                raise
        trial._loop.close()
    finally:
        trial._loop.watch.stop()
        _current = None


def connect() -> Link:
    client = socket.socket(socket.AF_UNIX)
    client.connect(os.environ[ADDRESS_VARIABLE])
    return _SocketLink(Connection(client.detach()))


class _SocketLink:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def send(self, message: object) -> None:
        try:
            self._connection.send(message)
        except ConnectionError:
            raise Paused from None

    def receive(self) -> Any:
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            raise Paused from None


def _close_script(trial: Trial, process: int) -> None:
    """Not in a forked child, and not after an error, which Python has left in `last_value`."""
    if os.getpid() == process and not hasattr(sys, "last_value"):
        with suppress(Paused):
            trial._loop.close()
