"""`status`."""

from mtl_search.cli import options


def status(folder: options.Folder) -> None:
    """Show how far a search has got, also while it runs."""
    from mtl_search.report.status_text import print_status
    from mtl_search.store.folder import SearchFolder

    print_status(SearchFolder(folder))
