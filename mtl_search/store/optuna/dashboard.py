"""Serves optuna-dashboard on a search's storage."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import optuna_dashboard
from optuna.storages import RDBStorage

from mtl_search.core.errors import InputError
from mtl_search.store.folder import SearchFolder
from mtl_search.store.lock import live_holder
from mtl_search.store.optuna import storage as optuna_storage

StartPage = Callable[[SearchFolder, Mapping[str, int]], str]
"""From the folder and the numbers of the studies, by name, to HTML."""


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


def serve(folder: SearchFolder, host: str, port: int, url: str | None, start_page: StartPage) -> None:
    storage = _storage(folder, url)
    dashboard: WSGIApplication = optuna_dashboard.wsgi(storage)

    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if request["PATH_INFO"] != "/":
            return dashboard(request, respond)
        page = start_page(folder, {study.study_name: study._study_id for study in storage.get_all_studies()})
        respond("200 OK", [("Content-Type", "text/html; charset=utf-8"), ("Cache-Control", "no-store")])
        return [page.encode()]

    try:
        server = make_server(host, port, application, server_class=_Server, handler_class=_QuietHandler)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error.strerror}. Choose another --port."
        ) from None
    with server:
        address = f"http://{host}:{server.server_port}/"
        print(f"Dashboard at {address} (Ctrl-C stops it)", file=sys.stderr, flush=True)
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
