"""`export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mtl_search.cli import options


def export(
    folder: options.Folder,
    method: Annotated[
        str | None, Option(metavar="M", help="The method whose winner to export. Default: the one to use.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The weights, with a .json file beside them. Default: DIR/winner.pt, or DIR/M.pt.",
        ),
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="N", help="One of the winner's seeds. Default: the best on validation.")
    ] = None,
) -> None:
    """Write a winner's weights, with its settings and metrics."""
    from mtl_search.export import export_winner
    from mtl_search.store.folder import SearchFolder

    print(*export_winner(SearchFolder(folder), method, output and output.expanduser(), seed), sep="\n")
