"""The `mtl-search` command. Commands import what they need when they run, so that `--help` answers at once."""

import gc
import os
import sys
from typing import Annotated

import typer

import mtl_search
from mtl_search.cli import check, dashboard, export, init, plan, predict, report, results, run, schema, status
from mtl_search.core.errors import Interrupted, MtlSearchError

app = typer.Typer(
    help="Tune the learning rate, weight decay and loss weighting of a multi-task network.",
    no_args_is_help=True,
    # Rich's tracebacks and help pages are slow to import, and the first could show a password.
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_TO_SEARCH = (run.run, run.resume, plan.plan, check.check, status.status)
_TO_USE_RESULTS = (results.results, report.report, export.export, predict.predict, dashboard.dashboard)
_TO_WRITE_A_STUDY = (init.init, schema.schema)
for command in (*_TO_SEARCH, *_TO_USE_RESULTS, *_TO_WRITE_A_STUDY):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mtl-search {mtl_search.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # One core is enough for the driver's sums, and starting a thread for each is slow. Workers set their own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and little garbage: collecting at the usual rate would only slow them.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="mtl-search")
    except MtlSearchError as error:
        print(error if isinstance(error, Interrupted) else f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    finally:
        # Spares the interpreter a last walk over every object.
        gc.freeze()
