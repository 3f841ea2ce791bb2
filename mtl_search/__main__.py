"""`python -m mtl_search` is the `mtl-search` command."""

from mtl_search.cli.main import main

main()
