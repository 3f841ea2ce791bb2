"""`results`."""

import json
import shutil
import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mtl_search.cli import options
from mtl_search.core.errors import InputError
from mtl_search.core.words import printable

if TYPE_CHECKING:
    from mtl_search.analysis.results import TimedResults


class Format(StrEnum):
    TEXT = "text"
    CSV = "csv"
    MARKDOWN = "markdown"
    LATEX = "latex"
    JSON = "json"
    BIBTEX = "bibtex"


_FORMATS = f"One of {', '.join(Format)}. Default: text."


def results(
    folder: options.Folder,
    as_json: options.Json = False,
    style: Annotated[Format | None, Option("--format", case_sensitive=False, help=_FORMATS)] = None,
    csv: Annotated[bool, Option("--csv", help="Short for --format csv.")] = False,
    markdown: Annotated[bool, Option("--markdown", help="Short for --format markdown.")] = False,
    latex: Annotated[bool, Option("--latex", help="Short for --format latex.")] = False,
    bibtex: Annotated[bool, Option("--bibtex", help="The papers of the protocol and the methods.")] = False,
) -> None:
    """Print each method's winner and its test scores."""
    from mtl_search.analysis.reading import read_search
    from mtl_search.analysis.results import published, timed_results
    from mtl_search.report import wording
    from mtl_search.report.citations import as_bibtex
    from mtl_search.report.tables.latex import as_latex
    from mtl_search.report.tables.markdown import as_markdown
    from mtl_search.report.tables.spreadsheet import as_csv
    from mtl_search.store.folder import SearchFolder

    flags = {Format.JSON: as_json, Format.CSV: csv, Format.MARKDOWN: markdown, Format.LATEX: latex}
    flags[Format.BIBTEX] = bibtex
    asked = [each for each in Format if flags.get(each) or each == style] or [Format.TEXT]
    if len(asked) > 1:
        raise InputError(f"results prints one format at a time, not {' and '.join(asked)}. Choose one.")
    found = timed_results(state := read_search(SearchFolder(folder))[1])
    match asked[0]:
        case Format.BIBTEX:
            print(as_bibtex(state.study), end="")
        case Format.TEXT:
            print_table(found)
        case Format.JSON:
            print(json.dumps(published(found), indent=2, allow_nan=False))
        case Format.MARKDOWN:
            print(as_markdown(found), end="")
        case Format.LATEX:
            print(as_latex(found), end="")
        case Format.CSV:
            print(as_csv(found), end="")
            warnings = (f"warning: {warning}" for warning in wording.warnings(found))
            alerts = (f"warning: {alert}" for alert in wording.alerts(found))
            for remark in (*alerts, *wording.caveats(found), *warnings, wording.conclusion(found)):
                print(printable(remark), file=sys.stderr)


def print_table(found: "TimedResults") -> None:
    from mtl_search.report.tables.text import as_text

    print(as_text(found, shutil.get_terminal_size().columns if sys.stdout.isatty() else 80), end="")
