"""Serves optuna-dashboard on a search's storage."""

import sys
import time
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

import optuna_dashboard
from optuna.storages import RDBStorage

from mtl_search.core.errors import InputError
from mtl_search.store.folder import SearchFolder
from mtl_search.store.lock import live_holder
from mtl_search.store.optuna import storage as optuna_storage


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


def serve(folder: SearchFolder, host: str, port: int, url: str | None) -> None:
    application = optuna_dashboard.wsgi(_storage(folder, url))
    try:
        server = make_server(host, port, application, server_class=_Server, handler_class=_QuietHandler)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error.strerror}. Choose another --port."
        ) from None
    with server:
        print(
            f"Dashboard at http://{host}:{server.server_port}/ (Ctrl-C stops it)", file=sys.stderr, flush=True
        )
        server.serve_forever()


def _storage(folder: SearchFolder, url: str | None) -> RDBStorage:
    # A driver that has just started is still loading its data.
    while live_holder(folder.path) and not (
        folder.holds_a_search() and (folder.read().storage or folder.optuna_file.exists())
    ):
        time.sleep(0.2)
    stored = folder.read().storage
    if address := url or stored:
        return optuna_storage.open_server(address)
    if not folder.optuna_file.exists():
        raise InputError(f"{folder.shown} has no optuna.db. `mtl-search resume` writes it again.")
    return optuna_storage.open_to_view(folder.optuna_file)
