"""Drafts a commented study for a user's table."""

import csv
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mtl_search.core.errors import InputError
from mtl_search.core.table_metrics import DEFAULT_METRICS, TABLE_METRICS
from mtl_search.core.words import printable
from mtl_search.diagnosis.table import table_findings
from mtl_search.probes.table import profile_table
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import validate
from mtl_search.spec.places import Places
from mtl_search.spec.problems.table import TableSpec, metric_named, table_from_flags
from mtl_search.spec.section import normalise_word, suggest
from mtl_search.spec.yaml_reader import read_yaml
from mtl_search.tabular.dataset import TableData, prepare
from mtl_search.tabular.files.columns import ColumnReader
from mtl_search.tabular.files.reading import read_cells
from mtl_search.tabular.options import TableOptions, default_batch_size
from mtl_search.tabular.splitting import TRAIN
from mtl_search.tabular.targets import infer_kind

_STEP_BUDGET = 30_000
"""Training steps in the whole search, at a few milliseconds each on one core."""
_STEPS_IN_A_RUN = 10_000
"""With a budget, which itself says how many runs there are."""
_FEWEST_EPOCHS, _MOST_EPOCHS = 4, 60

_SUGGESTIONS = {
    "features": "# features: [a, b]           # default: all other columns",
    "ignore": "# ignore: [notes]",
    "split": "split: {val: 0.15, test: 0.15, seed: 0}   # `group: subject` keeps a subject in one split",
    "hidden": "hidden: [128, 128]           # the shared layers' widths",
    "dropout": "dropout: 0",
}
_TEMPLATE = """\
{notes}

name: {name}
problem:
  kind: table
  path: {path}
  targets:                     # regression or classification
{targets}
  # Default metrics: rmse and accuracy. Others: mae; balanced_accuracy, auc, f1, log_loss.
  {metrics}
{fields}

{search}"""
_COMPARISON = """\
# Sized for a first search of a few minutes. `mtl-search plan` shows what a change costs.
epochs: {epochs}
methods: [ew, uw-so]           # `methods: all` compares every built-in method
final_seeds: 3                 # fresh seeds for each winner, scored on the test split
search:
  lr: [3e-2, 1e-2, 3e-3]
  weight_decay: {{start: 1e-5, grid: [0, 1e-5, 1e-3]}}
  temperature: {{grid: [1, 10, 100, 1000], refine_step: null}}   # or: auto
  # lines: {{dropout: [0, 0.1, 0.3]}}   # search a field of `problem` too
"""
_PORTFOLIO = """\
epochs: {epochs}                     # of one full run
search:
  strategy: portfolio          # the methods race each other
  budget: {budget}                   # for everything: full runs, or a time such as 8h. It can be raised later
  start: {{lr: 1e-2, weight_decay: 1e-5}}   # this always runs, and the results say what was gained over it
# goal:
#   importance: {{{first}: 3, {second}: 1}}   # default 1; 0 is trained and shown, but not scored
#   limits: {{{second}: 2}}   # at most 2% worse than the best run of equal weights
"""


def draft_study(
    name: str,
    table: Path,
    targets: Sequence[str],
    extra_fields: Sequence[str],
    folder: Path,
    sheet: str | None,
    budget: str | None = None,
) -> tuple[str, list[str]]:
    """The text of a study that will be saved in `folder`, and an account of the table."""
    tasks = _task_names(targets)
    extra = _extra_fields(extra_fields) | ({} if sheet is None else {"sheet": sheet})
    asked = _asked_metrics(table, tasks, extra.pop("metrics", {}))
    spec = _spec(table, dict.fromkeys(tasks, "regression"), extra)
    data, reasons = _read(table, spec, asked)
    given = spec.model_dump(mode="json", exclude_unset=True, exclude={"kind", "path", "targets"})
    fields = [f"{field}: {_yaml(value)}" for field, value in given.items()]
    fields += [line for field, line in _SUGGESTIONS.items() if field not in given]
    kinds, metrics = data.options.targets, {task: data.options.metric(task) for task in tasks}
    others = {task: metric for task, metric in metrics.items() if metric != DEFAULT_METRICS[kinds[task]]}
    warnings = [f"warning: {finding.with_code()}" for finding in table_findings(profile_table(data))]
    relative = os.path.relpath(table.parent.resolve() / table.name, folder.resolve())

    def render(epochs: int) -> str:
        search = _COMPARISON.format(epochs=epochs)
        if budget is not None:
            written = budget if re.fullmatch(r"\d[\w.]*", budget) else _yaml(budget)
            search = _PORTFOLIO.format(
                epochs=epochs, budget=written, first=_yaml(tasks[0]), second=_yaml(tasks[1])
            )
        return _TEMPLATE.format(
            notes="\n".join(f"# {printable(note)}" for note in (*data.notes, *warnings)),
            name=_yaml(name),
            path=_yaml(str(table) if table.is_absolute() else relative),
            targets="\n".join(f"    {_yaml(task)}: {kinds[task]}   # {reasons[task]}" for task in tasks),
            metrics=f"metrics: {_yaml(others)}" if others else "# metrics: {a: mae, b: auc}",
            fields="\n".join(f"  {line}" for line in fields),
            search=search,
        )

    longest = validate(read_yaml(render(_MOST_EPOCHS), name)[0], Places(f"the study for {table}"))
    rows = int((data.splits == TRAIN).sum())
    steps_per_epoch = math.ceil(rows / (spec.batch_size or default_batch_size(rows)))
    if budget is None:
        steps = steps_per_epoch * sum(cost.epochs for cost in strategy_of(longest).cost(spec.directions()))
        epochs = _MOST_EPOCHS * _STEP_BUDGET // steps
    else:
        epochs = _STEPS_IN_A_RUN // steps_per_epoch
    epochs = max(_FEWEST_EPOCHS, min(_MOST_EPOCHS, epochs))
    guesses = [f"Took {task} for {kinds[task]}, as {reasons[task]}." for task in tasks]
    uneven = "its classes are uneven, so a constant would score well on accuracy"
    choices = [f"Chose {metrics[task]} for {task}: {uneven}." for task in others if task not in asked]
    advice = "If that is wrong, change it under `targets` or `metrics`."
    return render(epochs), [*data.notes, *guesses, *choices, advice, *warnings]


def _task_names(targets: Sequence[str]) -> list[str]:
    """A name that holds a comma is quoted, as in a CSV file."""
    rows = csv.reader((" ".join(each.split()) for each in targets), skipinitialspace=True)
    names = [name.strip() for row in rows for name in row if name.strip()]
    if len(set(names)) < max(2, len(names)):
        raise InputError(
            f"--targets {','.join(targets)}: name two or more different columns, separated by commas."
        )
    return names


def _extra_fields(extra_fields: Sequence[str]) -> dict[str, Any]:
    extra = read_yaml("\n".join(extra_fields), "--with")[0] if extra_fields else {}
    if not isinstance(extra, dict) or {"kind", "path", "targets"} & set(map(normalise_word, extra)):
        raise InputError(
            "--with: expected a field besides `path` and `targets`, as in --with 'ignore: [notes]'."
        )
    return {normalise_word(field): value for field, value in extra.items()}


def _asked_metrics(table: Path, tasks: Sequence[str], written: Any) -> dict[str, str]:
    """The metrics that `--with` gives, by task. Each settles its target's kind."""
    words = written.items() if isinstance(written, dict) else ()
    named = {normalise_word(str(name)): metric_named(word) for name, word in words}
    asked = {task: metric for task in tasks if (metric := named.get(normalise_word(task)))}
    for name, word in words:
        if metric_named(word) is None:
            raise InputError(f"--with: metrics.{name}: unknown metric. {suggest(str(word), TABLE_METRICS)}")
    _spec(table, {task: asked.get(task, "regression") for task in tasks}, {"metrics": written})
    return asked


def _spec(table: Path, targets: Mapping[str, Any], extra: Mapping[str, Any]) -> TableSpec:
    return table_from_flags("--with", {"path": str(table), "targets": targets, **extra})


def _read(table: Path, spec: TableSpec, metrics: Mapping[str, str]) -> tuple[TableData, dict[str, str]]:
    """The table as the search will read it, and why each target was given its kind."""
    fields = spec.model_dump(mode="json", include=set(TableOptions.__dataclass_fields__))
    options = TableOptions.from_fields(fields)
    try:
        cells = read_cells(table, spec.targets, options)
        reader = ColumnReader(cells, options)
        types = options.column_types(cells)
        kinds, reasons = {}, {}
        for task in spec.targets:
            column = cells.find(task, "--targets")
            if metric := metrics.get(task):
                kinds[task], reasons[task] = TABLE_METRICS[metric].kind, f"it is scored by {metric}"
            else:
                kinds[task], reasons[task] = infer_kind(reader, column, types.get(column))
        return prepare(cells, replace(options, targets=kinds, metrics=metrics), choose_metrics=True), reasons
    except InputError as error:
        if re.search("`(missing|types|decimal|encoding|ignore|split|sheet|metrics)", str(error)):
            raise InputError(f"{error} To set a field here, add --with 'FIELD: VALUE'.") from None
        raise


def _yaml(value: Any) -> str:
    """A value on one line, in which text stays text whatever it holds."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    keyword = value.lower() in ("true", "false", "null", "yes", "no", "on", "off", "y", "n")
    if re.fullmatch(r"[A-Za-z/][\w./-]*", value, re.ASCII) and not keyword:
        return value
    return '"' + printable(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'
