"""Writes a winner's weights, and beside them what is needed to use and cite them."""

import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Literal

from mtl_search.analysis.reading import read_search
from mtl_search.analysis.results import build_results, final_choice, winning_settings
from mtl_search.core.command import SAVED_LOG, SAVED_STATE
from mtl_search.core.errors import InputError
from mtl_search.core.records import RunRecord
from mtl_search.core.trainer import MetricValues
from mtl_search.core.trial_messages import Assignment, model_file
from mtl_search.core.words import count
from mtl_search.search.state import Outcome, SearchState
from mtl_search.spec.methods import method_name
from mtl_search.spec.problems.command import CommandSpec
from mtl_search.spec.problems.user import OwnLoopSpec
from mtl_search.store.checkpoints import Checkpoint, DamagedCheckpoint
from mtl_search.store.folder import SearchFolder
from mtl_search.store.outputs import check_output, writing

_FORMAT_VERSION = 1
# The built-in trainer's names, which cannot be imported without torch.
_MODEL_FILE = "model.pt"
_LOSSES_FILE = "losses.pt"
_PREPROCESSING_FILE = "preprocessing.json"


@dataclass(frozen=True)
class _Weights:
    kind: Literal["state_dict", "file", "zip"]
    source: Path
    described: str

    @property
    def suffix(self) -> str:
        suffix = ".zip" if self.kind == "zip" else self.source.suffix
        # The description takes .json.
        return ".bin" if suffix.lower() in ("", ".json") else suffix


def export_winner(
    folder: SearchFolder, method: str | None = None, output: Path | None = None, seed: int | None = None
) -> list[str]:
    """Write `output` and its description, and return the lines that say what they hold."""
    manifest, state = read_search(folder)
    name = _choice(folder, state) if method is None else method_name(method)
    if (outcome := state.methods.get(name)) is None:
        known = ", ".join(state.methods)
        raise InputError(f"--method {name}: {folder.shown} has no such method. It has: {known}.")
    record, why = _choose_seed(state, name, outcome, seed)
    snapshot = _snapshot(folder, record)
    weights = _weights(state, snapshot)
    is_named = output is not None
    output = output or folder.shown / f"{'winner' if method is None else name}{weights.suffix}"
    beside = _description_file(output)
    files = {output: weights, **dict(_further_weights(state, snapshot, weights, output))}
    for file in files:
        check_output(file)
        if not is_named and os.path.lexists(file) and not beside.exists():
            raise InputError(f"{file} exists, and no export wrote it. Name a file with --output.")
    description = _description(state, record, why, weights.kind)
    description["versions"] = manifest.info.versions
    if weights.kind == "state_dict" and (snapshot / _PREPROCESSING_FILE).is_file():
        description["preprocessing"] = json.loads((snapshot / _PREPROCESSING_FILE).read_bytes())
    with writing(beside) as text:
        text.write(json.dumps(description, indent=2).encode() + b"\n")
        text.flush()
        for file, each in files.items():
            with writing(file) as stream:
                _copy(each.source, stream)
    lines = [
        *(f"{file}: {each.described}" for file, each in files.items()),
        f"{beside}: its settings, metrics and package versions"
        + (", and the preprocessing" if description["preprocessing"] else ""),
        f"{name}, seed {record.run.seed} ({why}), after {count(description['epoch'] + 1, 'epoch')}",
    ]
    if state.study.baseline == "joint":
        lines.append("Its Δm is against the best run of equal weights, not against single-task runs.")
    if method is None and not state.finished:
        lines.append("warning: the search has not finished, and its winner may change.")
    elif not outcome.done:
        lines.append(f"warning: {name} has final seeds still to train, and one of them may be better.")
    return lines


def winning_recipe(path: Path, device: str) -> Assignment:
    """The method that a search's results say to use, with its winning settings."""
    manifest, state = read_search(folder := SearchFolder(path))
    if (winner := final_choice(state)) is None:
        raise InputError(f"winner: {folder.shown} has no winner yet. See `mtl-search status`, or resume it.")
    source = manifest.loaded.source()
    entry = next(each.method_class for each in source.methods if each.method == winner.method)
    source = replace(source, metrics=manifest.info.metrics, methods=())
    return Assignment.of(source, replace(winner, method_class=entry, definitions=source.definitions), device)


def _choice(folder: SearchFolder, state: SearchState) -> str:
    if (name := build_results(state)["comparison"]["choice"]) is not None:
        return name
    if state.finished:
        raise InputError(f"{folder.shown} has no winner. `mtl-search results` says why.")
    raise InputError(f"{folder.shown} has no winner yet. Wait for the search, or resume it.")


def _description_file(output: Path) -> Path:
    check_output(output)
    if output.suffix.lower() == ".json":
        raise InputError(
            f"--output {output}: the description takes the suffix .json. Use another, such as .pt."
        )
    beside = output.with_suffix(".json")
    check_output(beside)
    # The user did not name this file, so it is replaced only if an export wrote it.
    if beside.exists() and not _is_description(beside):
        raise InputError(f"{beside} is in the way of the export's description. Choose another --output.")
    return beside


def _is_description(file: Path) -> bool:
    with suppress(OSError, ValueError, TypeError, KeyError):
        return bool(json.loads(file.read_bytes())["mtl_search_export"])
    return False


def _choose_seed(state: SearchState, name: str, outcome: Outcome, seed: int | None) -> tuple[RunRecord, str]:
    study, scoring = state.study, state.scoring
    # Within a budget, the winner's own run has kept its weights too.
    own = [outcome.winner] if study.rules.keeps_a_budget and outcome.winner else []
    tested = state.tested_seeds(replace(outcome, seeds=[*own, *outcome.seeds]))
    records = {record.run.seed: record for record, _ in tested}
    if outcome.was_cut:
        finished = ", ".join(other for other, each in state.methods.items() if each.winner)
        raise InputError(
            f"{name} has no weights: the budget went to other runs before one of its own reached the end. "
            + (f"Export one of {finished}, or raise" if finished else "Raise")
            + " `search.budget` and resume."
        )
    if not study.final_seeds and not study.rules.keeps_a_budget:
        raise InputError(
            "only final seeds keep their weights, and this search has `final_seeds: 0`. "
            "Train one with `mtl-search resume DIR --set final_seeds=1`."
        )
    if not records and not outcome.done:
        lacks = "has no winner" if study.rules.keeps_a_budget else "has finished no final seed"
        raise InputError(f"{name} {lacks} yet. Wait for the search, or resume it.")
    if not records:
        raise InputError(f"{name} has no weights: its runs diverged or failed. See `mtl-search results`.")
    if seed is not None:
        if seed not in records:
            kind = "seeds" if own else "final seeds"
            raise InputError(f"--seed {seed}: {name} has the {kind} {', '.join(map(str, records))}.")
        return records[seed], "as asked"
    if study.protocol == "fixed":
        return records[min(records)], "the first, as there is no validation split"
    best = min(records.values(), key=lambda record: record.score(scoring, study.epochs))
    if list(records) == [study.seed]:
        return best, "the search's own run"
    return best, f"the best of {len(records)} on validation"


def _snapshot(folder: SearchFolder, record: RunRecord) -> Path:
    checkpoint = Checkpoint(folder.run_folder(record.run, keeps_weights=True))
    try:
        progress = checkpoint.read()
        if progress is None or progress.best is None:
            fault = "are missing"
        elif progress.tested != record.tested:
            fault = "are not those that were scored"
        else:
            return checkpoint.folder / progress.best
    except (DamagedCheckpoint, OSError) as damage:
        fault = f"are damaged ({damage})"
    raise InputError(
        f"{checkpoint.folder}: the weights of {record.run.describe()} {fault}. "
        "Restore that folder from a copy, or export another seed with --seed."
    )


def _weights(state: SearchState, snapshot: Path) -> _Weights:
    if state.study.problem.uses_trial and not (snapshot / _MODEL_FILE).is_file():
        raise InputError(
            "there are no weights to export, since `trial.epochs` was handed no torch.nn.Module."
        )
    if state.study.problem.uses_trial or not isinstance(state.study.problem, OwnLoopSpec):
        return _Weights("state_dict", snapshot / _MODEL_FILE, "the network's state dict, for torch.load")
    writer = "save()"
    if isinstance(state.study.problem, CommandSpec):
        snapshot, writer = _scripts_state(snapshot), "the script"
    files = _files(snapshot)
    if not files:
        raise InputError(f"{snapshot} is empty: the trainer's save() wrote nothing to export.")
    if len(files) == 1:
        return _Weights("file", files[0], f"a copy of {files[0].name}, the one file that {writer} wrote")
    if snapshot / _MODEL_FILE in files:
        described = f"a copy of the {_MODEL_FILE} that {writer} wrote; its other files stay in {snapshot}"
        return _Weights("file", snapshot / _MODEL_FILE, described)
    return _Weights("zip", snapshot, f"a zip archive of the {len(files)} files that {writer} wrote")


def _further_weights(
    state: SearchState, snapshot: Path, weights: _Weights, output: Path
) -> Iterator[tuple[Path, _Weights]]:
    for index in range(1, len(list(snapshot.glob("model*.pt"))) if state.study.problem.uses_trial else 0):
        described = f"the state dict of module {index + 1} among those handed to `epochs`"
        of_module = _Weights("state_dict", snapshot / model_file(index), described)
        yield output.with_suffix(f".{index + 1}{output.suffix}"), of_module
    if weights.kind == "state_dict" and (snapshot / _LOSSES_FILE).is_file():
        described = "the state dict of each loss that has parameters, by task"
        of_losses = _Weights("state_dict", snapshot / _LOSSES_FILE, described)
        yield output.with_suffix(f".losses{output.suffix}"), of_losses


def _scripts_state(snapshot: Path) -> Path:
    saved = json.loads((snapshot / SAVED_LOG).read_bytes())
    if not _files(snapshot / SAVED_STATE):
        raise InputError("the script left no weights: it can hand them over in the folder {checkpoint}.")
    if len(saved["lines"]) != saved["epoch"] + 1:
        raise InputError(
            f"this seed was best after {count(saved['epoch'] + 1, 'epoch')}, but the script had trained "
            f"{len(saved['lines'])} before its checkpoint could be copied. Export another seed with --seed, or run "
            "the script yourself with the settings in `mtl-search results`."
        )
    return snapshot / SAVED_STATE


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _copy(source: Path, stream: BinaryIO) -> None:
    """A folder is packed as a zip archive."""
    if source.is_dir():
        with zipfile.ZipFile(stream, "w", strict_timestamps=False) as archive:
            for file in _files(source):
                archive.write(file, file.relative_to(source))
    else:
        with source.open("rb") as opened:
            shutil.copyfileobj(opened, stream)


def _description(state: SearchState, record: RunRecord, why: str, kind: str) -> dict[str, Any]:
    study, scoring, references = state.study, state.scoring, state.references
    assert record.tested is not None
    at_epoch = scoring.nest(None, record.val()[record.tested.epoch])
    # The fixed protocol reports a mean over epochs, which no one set of weights gives.
    test: MetricValues | None
    val, test = (None, at_epoch) if study.protocol == "fixed" else (at_epoch, record.tested.metrics)
    test = None if record.tested.on_validation else test
    return {
        "mtl_search_export": _FORMAT_VERSION,
        "name": study.name,
        "method": record.run.method,
        "format": kind,
        "settings": winning_settings(study, record.run),
        "seed": record.run.seed,
        "seed_choice": why,
        "epoch": record.tested.epoch,
        "epochs": study.epochs,
        "metrics": {
            "val": val,
            "test": test,
            "val_delta_m": val and references.val and scoring.against(val, references.val),
            "test_delta_m": test and references.test and scoring.against(test, references.test),
        },
        "baseline": references._asdict(),
        **({"delta_m_name": study.delta_m_name} if study.delta_m_name != "Δm" else {}),
        **({"goal": study.goal.model_dump()} if study.goal.weights or study.goal.limits else {}),
        **study.model_dump(include={"definitions"}),
        "problem": study.problem.model_dump(mode="json"),
        "preprocessing": None,
    }
