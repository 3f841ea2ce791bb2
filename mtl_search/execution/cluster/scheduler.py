"""Reaches the scheduler and follows its list of workers, from a thread, so that the driver never waits on it."""

import threading
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

from mtl_search.core.errors import InputError, MtlSearchError, SearchError

_REFRESH_SECONDS = 0.5
_CLOSE_SECONDS = 2.0
_GRACE_SECONDS = 3.0


class Scheduler:
    """`workers` is None until the scheduler has answered."""

    def __init__(self, cluster: object) -> None:
        try:
            self._client_class = import_module("distributed").Client
        except ImportError:
            raise InputError(
                "--scheduler needs Dask. Run `pip install 'dask[distributed]'` here and on every worker."
            ) from None
        self.client: Any = None
        self.workers: frozenset[str] | None = None
        self._error: MtlSearchError | None = None
        self._owns_client = isinstance(cluster, str)
        if isinstance(cluster, str):
            self.address = cluster.strip()
            if not self.address.rpartition(":")[2].isdecimal():
                raise InputError(f"--scheduler: expected an address like tcp://HOST:8786, found {cluster!r}")
        else:
            self.client = self._checked(cluster)
            self.address = self.client.scheduler.address
        dask = import_module("dask")
        self._connect_timeout = dask.utils.parse_timedelta(
            dask.config.get("distributed.comm.timeouts.connect")
        )
        self._started = time.monotonic()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="mtl-search-scheduler", daemon=True)
        self._thread.start()

    def check(self) -> None:
        """Raise if the scheduler is lost or was never found."""
        if self._error is not None:
            raise self._error
        # Dask waits for ever on a port that takes the connection and then says nothing.
        if self.workers is None and time.monotonic() - self._started > self._connect_timeout + _GRACE_SECONDS:
            raise self._explained("timed out")

    def close(self) -> None:
        self._closing.set()
        if self.client is not None:
            self._thread.join(_CLOSE_SECONDS)

    def _checked(self, client: Any) -> Any:
        if not isinstance(client, self._client_class):
            raise InputError(f"client: expected a `distributed.Client`, found {type(client).__name__}")
        if client.asynchronous or client.status != "running":
            raise InputError("client: expected an open, blocking Dask client. Make a new one with `Client`.")
        return client

    def _follow(self) -> None:
        try:
            if self._owns_client:
                self.client = self._client_class(self.address, set_as_default=False)
            while not self._closing.is_set():
                # Dask itself tries again for `distributed.comm.timeouts.connect`.
                self.workers = frozenset(self._list_workers())
                self._closing.wait(_REFRESH_SECONDS)
        except BaseException as error:
            self._error = self._explained(str(error) or type(error).__name__)
        if self._owns_client and self.client is not None:
            with suppress(Exception):
                self.client.close(timeout=_CLOSE_SECONDS)

    def _list_workers(self) -> Any:
        # A connection that has gone stale fails at once, and only the next one waits for the scheduler.
        with suppress(OSError):
            return self.client.nthreads()
        return self.client.nthreads()

    def _explained(self, cause: str) -> MtlSearchError:
        if self.workers is None:
            return InputError(
                f"--scheduler: no Dask scheduler answers at {self.address} ({cause}). "
                "Start one with `dask scheduler`, or correct the address."
            )
        return SearchError(f"the Dask scheduler at {self.address} no longer answers.")
