"""`predict`."""

import os
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mtl_search.core.errors import InputError
from mtl_search.core.words import count, listed, printable

if TYPE_CHECKING:
    from mtl_search.problems.table.predictor import Predictor


def predict(
    weights: Annotated[
        Path, Argument(metavar="WEIGHTS", help="A table's search folder, or what `export` wrote for it.")
    ],
    table: Annotated[Path, Argument(metavar="TABLE", help="Rows with the feature columns.")],
    output: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A .csv, .tsv, .csv.gz, .xlsx or .parquet file. Default: TABLE-predicted.csv, here.",
        ),
    ] = None,
    probabilities: Annotated[bool, Option("--probabilities", help="Add each class's probability.")] = False,
    sheet: Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="Such as cp1250.")] = None,
    delimiter: Annotated[str | None, Option(metavar="CHAR", help="One character, or `tab`.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark.")] = None,
    missing: Annotated[
        list[str] | None, Option(metavar="VALUE", help="One more marker of a missing value. Repeatable.")
    ] = None,
) -> None:
    """Write a table's rows with a winner's predictions beside them."""
    from mtl_search.store.outputs import check_output, writing

    if output is None:
        output = Path(f"{table.stem}-predicted.csv")
        if os.path.lexists(output):
            raise InputError(f"{output} exists and was left as it is. Name the file to write with --output.")
    weights, table, output = weights.expanduser(), table.expanduser(), output.expanduser()
    stated = _format(sheet=sheet, encoding=encoding, delimiter=delimiter, decimal=decimal)
    check_output(output)

    from mtl_search.problems.table.new_rows import predict_file
    from mtl_search.problems.table.predictor import description_of, open_export
    from mtl_search.tabular.files.writing import writer_for

    predictor = _winner_of(weights) if weights.is_dir() else open_export(weights)
    for source in (table,) if weights.is_dir() else (table, weights, description_of(weights)):
        if output.exists() and source.exists() and output.samefile(source):
            raise InputError(f"--output {output} would overwrite the input {source}. Choose another file.")
    write = writer_for(output)
    stated["missing"] = [*predictor.options.missing, *(missing or ())]
    try:
        predicted = predict_file(predictor, table, stated, probabilities=probabilities)
    except InputError as error:
        raise InputError(_in_terms_of_options(str(error))) from None
    for note in predicted.notes:
        print(printable(_in_terms_of_options(note)), file=sys.stderr)
    with writing(output) as stream:
        write(predicted, stream)
    print(printable(f"{output}: {count(len(predicted.cells), 'row')}, with {listed(predicted.columns, 8)}"))


def _winner_of(path: Path) -> "Predictor":
    from mtl_search.export import export_winner
    from mtl_search.problems.table.predictor import open_export
    from mtl_search.spec.problems.table import TableSpec
    from mtl_search.store.folder import SearchFolder

    folder = SearchFolder(path)
    if not isinstance(folder.read().loaded.study.problem, TableSpec):
        raise InputError(
            f"{path} is not a `kind: table` search, which `predict` needs. `mtl-search export` gives its weights."
        )
    with TemporaryDirectory(prefix="mtl-search-") as scratch:
        lines = export_winner(folder, output=(weights := Path(scratch, "winner.pt")))
        print(*(line for line in lines if not line.startswith(scratch)), sep="\n", file=sys.stderr)
        return open_export(weights)


def _format(**options: str | None) -> dict[str, Any]:
    """The options that are given, checked as a study's fields are."""
    from mtl_search.spec.problems.table import table_from_flags

    given = {name: value for name, value in options.items() if value is not None}
    spec = table_from_flags("predict", {"path": ".", "targets": {"y": "regression"}, **given})
    return spec.model_dump(include=set(given))


def _in_terms_of_options(message: str) -> str:
    """The reader's advice names a study's fields, which here are options."""
    message = message.replace("which `preprocessing` names", "which the network needs")
    message = message.replace(", or list the column under `ignore` if it is a feature", "")
    return re.sub(
        r"`(sheet|encoding|delimiter|decimal|missing)(?:: \[?(.+?)\]?)?`",
        lambda found: " ".join(filter(None, (f"--{found[1]}", found[2]))),
        message,
    )
