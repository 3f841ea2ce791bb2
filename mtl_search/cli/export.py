"""`export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mtl_search.cli import options


def export(
    folder: options.Folder,
    method: Annotated[str, Option(metavar="M", help="The method whose winner to export.")],
    output: Annotated[Path, Option(metavar="FILE", help="The weights. A .json file is written beside it.")],
    seed: Annotated[
        int | None, Option(metavar="N", help="A final seed. Default: the best on validation.")
    ] = None,
) -> None:
    """Write a winner's weights, with its settings and metrics."""
    from mtl_search.export import export_winner
    from mtl_search.store.folder import SearchFolder

    print(*export_winner(SearchFolder(folder), method, output.expanduser(), seed), sep="\n")
