"""Checks that a study can start in a folder, or go on from what the folder holds."""

import shutil
import uuid
from contextlib import closing
from dataclasses import replace

from mtl_search.core.errors import InputError
from mtl_search.core.references import References
from mtl_search.core.trainer import ProblemInfo
from mtl_search.diagnosis import budget
from mtl_search.diagnosis.checks import refuse_wrong_numbers
from mtl_search.diagnosis.observed import Observed
from mtl_search.execution.executor import Log
from mtl_search.migration import unrecorded_decisions
from mtl_search.search.decision import decide
from mtl_search.spec.comparison import incomparable
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.problems.base import absolute
from mtl_search.spec.problems.table import TableSpec
from mtl_search.spec.study import BaselineFolder
from mtl_search.store.folder import FORMAT_VERSION, Manifest, SearchFolder
from mtl_search.store.record import RecordWriter, has_epochs, read_record


def holds_results(folder: SearchFolder) -> bool:
    """A folder in which no epoch has been trained binds a study to nothing."""
    if not folder.record_file.exists() and (folder.optuna_file.exists() or folder.weights.exists()):
        raise InputError(
            f"{folder.shown} has lost its record.db. Restore it, or start anew with another --out."
        )
    return has_epochs(folder.record_file)


def as_it_began(folder: SearchFolder, loaded: LoadedStudy) -> LoadedStudy:
    """With what an earlier release's search had no field for, unless the study says otherwise."""
    if not folder.holds_a_search() or not holds_results(folder):
        return loaded
    study, began = loaded.study, folder.read().loaded.study
    if "definitions" not in study.model_fields_set:
        study = study.model_copy(update={"definitions": began.definitions})
    # A table that was read verbatim would otherwise become other data.
    may_differ = isinstance(study.problem, TableSpec) and "verbatim" not in study.problem.model_fields_set
    if may_differ and getattr(began.problem, "verbatim", False):
        study = study.model_copy(update={"problem": study.problem.model_copy(update={"verbatim": True})})
    return replace(loaded, study=study)


def refuse_changed_study(folder: SearchFolder, earlier: Manifest | None, loaded: LoadedStudy) -> None:
    if earlier is not None:
        _refuse(folder, loaded, incomparable(earlier.loaded.study, loaded.study))


def next_manifest(
    folder: SearchFolder, earlier: Manifest | None, loaded: LoadedStudy, info: ProblemInfo, log: Log
) -> Manifest:
    """What search.json should say now that the problem is loaded."""
    defaults = earlier.defaults if earlier else {}
    unset = {name: value for name, value in defaults.items() if name not in loaded.study.model_fields_set}
    loaded = replace(loaded, study=loaded.study.model_copy(update=unset))
    # A search that an earlier release let begin must be able to end. Its results carry the warning.
    if not defaults:
        refuse_wrong_numbers(Observed(loaded.study, loaded.study.scoring(info.metrics), info.facts))
    if earlier is not None:
        before = earlier.info
        if before.metrics != info.metrics:
            _refuse(folder, loaded, [f"metrics: {before.metrics} -> {info.metrics}"])
        if before.fingerprint != info.fingerprint:
            _refuse(folder, loaded, [f"the data or the network: {before.fingerprint} -> {info.fingerprint}"])
        edited = [name for name, digest in info.code.items() if before.code.get(name, digest) != digest]
        if edited:
            log.warn(
                f"your code has changed since this search last ran ({', '.join(edited)}). Its old runs are kept; "
                "if the edit changes training, start anew with another --out."
            )
        if before.sample != info.sample:
            log.warn(
                "the data that your factory loads has changed since this search last ran. Unless that is only "
                "rounding on another machine, start anew with another --out."
            )
        # Recorded rows follow the order that the tasks and metrics first had.
        info = replace(info, metrics=before.metrics, code={**before.code, **info.code})
    given, differences = _given_references(loaded, info, earlier)
    if differences:
        info = replace(info, facts=replace(info.facts, reference_problem=differences))
    if earlier is not None and earlier.format_version < FORMAT_VERSION:
        # Now or never: they are those of the study as it was, and search.json is about to be rewritten.
        with closing(RecordWriter(folder.record_file)) as writer:
            for question, decision in unrecorded_decisions(folder, earlier, writer.record).items():
                writer.decided(question, decision)
            writer.commit()
    return Manifest(uuid.uuid4().hex, loaded, info, given, None, defaults)


def refuse_spent_budget(folder: SearchFolder, manifest: Manifest) -> None:
    """An edit that the rest of a budget cannot pay for would leave the search without its winner."""
    loaded, info = manifest.loaded, manifest.info
    state = decide(loaded.study, info.metrics, read_record(folder.record_file), manifest.given)
    if state.account and state.account.missing:
        message = (
            f"{folder.shown} has too little of its budget left for the start and any baselines, and is as it was. "
            f"Raise the budget to {budget.raised(state, state.account, state.account.missing + 1)}, or undo the edit."
        )
        raise loaded.places.error("search", "budget", message=message)


def start_afresh(folder: SearchFolder, stored: Manifest, manifest: Manifest, writer: RecordWriter) -> None:
    """With no epoch on record, drop what earlier attempts left; their checkpoints only if the study is another."""
    writer.forget_everything()
    if stored.info != manifest.info or incomparable(stored.loaded.study, manifest.loaded.study):
        for path in (folder.checkpoints, folder.weights):
            shutil.rmtree(path, ignore_errors=True)
        for path in folder.path.glob(folder.optuna_file.name + "*"):
            path.unlink()


def _refuse(folder: SearchFolder, loaded: LoadedStudy, differences: list[str]) -> None:
    if differences:
        listed = "".join(f"\n  {difference}" for difference in differences)
        raise InputError(
            f"{loaded.places.name}: the runs in {folder.shown} cannot be compared with this study's:{listed}\n"
            "Undo the change, or start a new search with another --out."
        )


def _given_references(
    loaded: LoadedStudy, info: ProblemInfo, earlier: Manifest | None
) -> tuple[References | None, list[str]]:
    """With them, how the problem that they were measured on differs from this one."""
    baseline = loaded.study.baseline
    if isinstance(baseline, dict):
        return References(baseline, baseline), []
    if not isinstance(baseline, BaselineFolder):
        return None, []
    needed = set(loaded.study.scoring(info.metrics).scored_tasks)
    kept = earlier.given.val if earlier and earlier.given else None
    if earlier is not None and earlier.loaded.study.baseline == baseline and needed <= set(kept or ()):
        return earlier.given, list(earlier.info.facts.reference_problem)
    other = SearchFolder(absolute(baseline.folder, loaded.folder))

    def refusal(message: str) -> InputError:
        return loaded.places.error("baseline", "from", message=f"{other.path} {message}")

    if not other.holds_a_search():
        raise refusal("is not a search folder. Run that search first, or set `baseline: train`.")
    manifest = other.read()
    study = manifest.loaded.study
    if (manifest.info.metrics, study.protocol) != (info.metrics, loaded.study.protocol):
        raise refusal("has other tasks, metrics or another protocol, so it cannot be this search's baseline.")
    if study.baseline == "joint":
        raise refusal(
            "has `baseline: joint`, and so no single-task references. Use `joint` here too, or `train`."
        )
    if manifest.info.fingerprint != info.fingerprint:
        raise refusal("was trained on other data or another split, so it cannot be this search's baseline.")
    record = read_record(other.record_file)
    record.decisions |= unrecorded_decisions(other, manifest, record)
    references = decide(study, manifest.info.metrics, record, manifest.given).references
    if references.test is None:
        raise refusal("has not finished its baselines. Resume it first.")
    if missing := sorted(needed - references.test.keys()):
        raise refusal(f"has no baseline for {', '.join(missing)}. Resume it with an importance above 0.")
    changes = incomparable(study, loaded.study)
    changes = [each for each in changes if not each.startswith("problem.gradients:")]  # no baseline uses it
    return references, [
        each for each in changes if each.startswith(("problem.", "epochs")) and "loss_scales" not in each
    ]
