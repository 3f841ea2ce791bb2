"""`mtl-search init`: write a study file to edit."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from mtl_search.core.errors import InputError, StorageError
from mtl_search.core.words import printable

_PACKED = (".gz", ".bz2", ".xz", ".zip")


def init(
    name: Annotated[
        str | None, Argument(help="A bundled study to copy. With --table: the new study's name.")
    ] = None,
    table: Annotated[
        Path | None, Option(help="A CSV, TSV, .xlsx, ARFF or Parquet file to write a study for.")
    ] = None,
    targets: Annotated[
        list[str] | None, Option(metavar="A,B", help="The table's columns to predict.")
    ] = None,
    fields: Annotated[
        list[str] | None,
        Option("--with", metavar="'FIELD: VALUE'", help="A field of the table, such as 'ignore: [notes]'."),
    ] = None,
    output: Annotated[Path | None, Option(help="The file to write. Default: NAME.yaml.")] = None,
    sheet: Annotated[
        str | None, Option(metavar="NAME", help="A workbook's sheet. Default: the first with the targets.")
    ] = None,
    budget: Annotated[
        str | None,
        Option(
            metavar="RUNS|TIME",
            help="Seek the table's best model in so many full runs, or a time such as 8h.",
        ),
    ] = None,
) -> None:
    """Copy a bundled study here, or write one for your table."""
    if table is None:
        if targets or fields or sheet or budget is not None:
            raise InputError(
                "--targets, --with, --sheet and --budget are for a table. Name it with --table FILE."
            )
        source = _bundled(name)
        destination = _unused(output or Path(source.name))
        content = source.read_bytes()
    else:
        if not targets:
            raise InputError(f"{table}: name the columns to predict, as in --targets A,B.")
        from mtl_search.cli.table_study import draft_study

        name = name or (Path(table.stem) if table.suffix.lower() in _PACKED else table).stem
        destination = _unused(output or Path(f"{name}.yaml"))
        text, notes = draft_study(
            name, table.expanduser(), targets, fields or [], destination.parent, sheet, budget
        )
        echo("\n".join(map(printable, notes)), err=True)
        content = text.encode()
    _create(destination, content)
    argument = f"./{destination}" if str(destination).startswith("-") else str(destination)
    echo(f"Wrote {destination}. Start the search with: mtl-search run {shlex.quote(argument)}")


def _bundled(name: str | None) -> Path:
    from mtl_search.spec.bundled import bundled_studies
    from mtl_search.spec.section import normalise_word

    studies = bundled_studies()
    key = normalise_word((name or "").removesuffix(".yaml"))
    if key not in studies:
        problem = "Name a bundled study" if name is None else f"{name}: no such bundled study. Name one"
        raise InputError(f"{problem} ({', '.join(studies)}), or give --table FILE --targets A,B.")
    return studies[key]


def _unused(destination: Path) -> Path:
    if destination.exists() or destination.is_symlink():
        raise InputError(f"{destination} exists and was left as it is. Choose another file with --output.")
    return destination


def _create(destination: Path, content: bytes) -> None:
    try:
        stream = destination.open("xb")
    except OSError as error:
        raise InputError(f"{destination}: {error.strerror}. Choose another file with --output.") from None
    try:
        with stream:
            stream.write(content)
    except OSError as error:
        destination.unlink()
        raise StorageError(f"{destination}: cannot be written ({error.strerror}).") from None
