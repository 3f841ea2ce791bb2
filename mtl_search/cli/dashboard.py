"""`dashboard`."""

from typing import Annotated

from typer import Option

from mtl_search.cli import options


def dashboard(
    folder: options.Folder,
    port: Annotated[int, Option(metavar="P", min=0, max=65535, help="0 takes any free port.")] = 8080,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Anyone who can reach it can edit it.")
    ] = "127.0.0.1",
    storage: options.Storage = None,
) -> None:
    """Serve Optuna's dashboard for a search, also while it runs. It has no login."""
    from mtl_search.report.page.start import start_page
    from mtl_search.store.folder import SearchFolder
    from mtl_search.store.optuna.dashboard import serve

    serve(SearchFolder(folder), host, port, storage, start_page)
