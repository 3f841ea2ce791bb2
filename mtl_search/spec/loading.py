"""Reads a study from a file, a bundled name or a mapping."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN, Method
from mtl_search.core.run_config import DEFINITIONS, RunConfig
from mtl_search.core.text import choose_encoding, decode_text, guess_note
from mtl_search.core.trainer import ProblemSource
from mtl_search.spec import limits
from mtl_search.spec.bundled import bundled_studies
from mtl_search.spec.command_checks import spare_values
from mtl_search.spec.places import FieldPath, Places
from mtl_search.spec.problems.base import absolute, absolute_entry
from mtl_search.spec.section import normalise_word
from mtl_search.spec.study import BaselineFolder, Study
from mtl_search.spec.yaml_reader import read_yaml

StudyLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class LoadedStudy:
    """A valid study, and the folder that its paths are relative to. `notes` say what was guessed."""

    study: Study
    folder: Path
    places: Places
    notes: tuple[str, ...] = ()

    def source(self) -> ProblemSource:
        runs = (run for method in self.study.active_methods().values() for run in self._runs_to_build(method))
        source = self.study.problem.source(self.folder)
        spare, silence = tuple(spare_values(self.study).items()), self.study.execution.silence_seconds
        splits = ("test",) if self.study.protocol == "fixed" else ("val", "test")
        lines = {
            name: self.study.line_values(name)
            for name in self.study.search.lines
            if self.study.rules.searches
        }
        choices = tuple((name, (value, *lines.get(name, ()))) for name, value in source.options.items())
        command = source.command and replace(
            source.command, spare=spare, silence_seconds=silence, splits=splits, choices=choices
        )
        definitions, earlier = self.study.definitions, self.study.problem.earlier
        if earlier and definitions != DEFINITIONS:
            source = replace(source, options={**source.options, **earlier.options})
        return replace(source, methods=tuple(runs), command=command, lines=lines, definitions=definitions)

    def entries(self) -> dict[FieldPath, str]:
        """The user's code, by the field that names it."""
        problem, methods = self.study.problem, self.study.declared_methods().values()
        entries: dict[FieldPath, str] = {
            ("problem", name): getattr(problem, name)
            for name in ("function", "trainer", "factory")
            if name in vars(problem)
        }
        own = ((index, each.entry) for index, each in enumerate(methods) if each.name not in BUILT_IN)
        if self.study.rules.samples and ":" in self.study.search.optuna.sampler:
            entries["search", "optuna", "sampler"] = self.study.search.optuna.sampler
        return entries | {("methods", index, "class"): entry for index, entry in own if entry}

    def _runs_to_build(self, method: Method) -> Iterator[RunConfig]:
        """Between them they have every value of the method's grid, and those that the study gives it."""
        run = self.study.starting_run(method)
        run = replace(run, method_class=run.method_class and absolute_entry(str(method.entry), self.folder))
        grid = {} if method.axis else method.grid
        for index in range(max(map(len, grid.values()), default=1)):
            yield replace(run, params={name: values[index % len(values)] for name, values in grid.items()})
        search = self.study.search
        given = None if self.study.rules.searches else search.given.get(method.name)
        named = given or (search.start if search.start_method == method.name else None)
        if named and grid.keys() & named.params:
            yield replace(run, params={name: named.params.get(name, each[0]) for name, each in grid.items()})

    def relative_paths(self) -> list[str]:
        """The data and code that the study expects in or near its folder."""
        fields = self.study.problem.model_dump()
        paths = [fields[name] for name in self.study.problem.path_fields if fields[name]]
        paths += [entry.rpartition(":")[0] for entry in self.entries().values()]
        command = self.study.problem.source(self.folder).command
        paths += [word for word in command.words if word.endswith((".py", ".sh"))] if command else []
        return [path for path in paths if not Path(path).is_absolute() and (self.folder / path).exists()]


def load_study(study: StudyLike, overrides: Sequence[str] = ()) -> LoadedStudy:
    """Read and validate a study. Each override is `key.path=value`."""
    lines: Mapping[FieldPath, int] = {}
    notes: tuple[str, ...] = ()
    if isinstance(study, Mapping):
        name, folder, data = "the study", Path.cwd(), _plain_copy(study)
    else:
        name = os.fspath(study)
        file, folder = _find(name)
        text, notes = _read_text(file, name)
        data, lines = read_yaml(text, name)
    if not isinstance(data, dict):
        raise InputError(f"{name}:1: a study is a mapping with at least `name`, `problem` and `epochs`")
    return replace(_load(data, folder, name, lines, overrides), notes=notes)


def with_overrides(loaded: LoadedStudy, overrides: Sequence[str]) -> LoadedStudy:
    places = loaded.places
    return _load(loaded.study.model_dump(mode="json"), loaded.folder, places.name, places.lines, overrides)


def _load(
    data: dict[str, Any], folder: Path, name: str, lines: Mapping[FieldPath, int], overrides: Sequence[str]
) -> LoadedStudy:
    places = Places(name, lines, tuple(_override(data, each) for each in overrides))
    return LoadedStudy(_with_absolute_overrides(validate(data, places), places), folder, places)


def validate(data: Any, places: Places) -> Study:
    try:
        return Study.model_validate(data)
    except ValidationError as error:
        raise places.explain(error) from None


def _plain_copy(study: Mapping[str, Any]) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, range):
            return list(value)
        return value.tolist() if hasattr(value, "tolist") else os.fspath(value)

    try:
        return json.loads(json.dumps(study, default=plain))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"the study may hold only text, numbers, lists and mappings ({error}). "
            "Name code as `file.py:Name`, so that workers can import it."
        ) from None


def _find(name: str) -> tuple[Path, Path]:
    path = Path(name).expanduser()
    if os.path.isfile(path):  # noqa: PTH113 (false, not an error, for a name that is too long)
        return path, path.absolute().parent
    bundled = bundled_studies()
    if normalise_word(name) in bundled:
        return bundled[normalise_word(name)], Path.cwd()
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{name} is a folder. Name a study file, or use `mtl-search resume` on a search.")
    raise InputError(f"{name}: no such study file. The bundled studies are: {', '.join(bundled)}.")


def _read_text(file: Path, name: str) -> tuple[str, tuple[str, ...]]:
    try:
        with file.open("rb") as stream:
            content = stream.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from None
    if len(content) > limits.FILE_BYTES:
        raise InputError(f"{name}: too large; the limit for a study file is {limits.FILE_BYTES // 1024} KiB")
    encoding = choose_encoding(content, name)
    guess = guess_note(content, name, encoding)
    notes = (f"{guess} If that is wrong, save the file as UTF-8.",) if guess else ()
    return decode_text(content, name, encoding), notes


def _override(data: dict[str, Any], override: str) -> FieldPath:
    dotted, equals, text = override.partition("=")
    path = tuple(part.strip() for part in dotted.split("."))
    if not equals or not all(path):
        raise InputError(f"--set {override}: expected key.path=value, such as problem.root=data/nyuv2")
    # Anything but a list, a mapping or a quoted string is one scalar, whatever `#` or `:` it holds.
    value: Any = text
    if text.lstrip()[:1] in tuple("[{\"'") or not set(text) & set(" #:*&!|>%@`,"):
        value = read_yaml(text, f"--set {dotted}")[0]
    section = data
    for part in path[:-1]:
        key = _as_written(section, part)
        if not isinstance(section.get(key), dict):
            keeps_kind = part == "problem" and isinstance(section.get(key), str)
            section[key] = {"kind": section[key]} if keeps_kind else {}
        section = section[key]
    section[_as_written(section, path[-1])] = value
    return path


def _as_written(section: Mapping[str, Any], name: str) -> str:
    if name in section:
        return name
    return next((key for key in section if normalise_word(key) == normalise_word(name)), name)


def _with_absolute_overrides(study: Study, places: Places) -> Study:
    """A path that is typed on the command line is relative to the current folder."""
    paths = {
        name: str(absolute(value, Path.cwd()))
        for name in study.problem.path_fields
        if ("problem", name) in places.overridden and (value := getattr(study.problem, name))
    }
    update: dict[str, Any] = {"problem": study.problem.model_copy(update=paths)}
    if isinstance(study.baseline, BaselineFolder) and any(
        path[0] == "baseline" for path in places.overridden
    ):
        folder = str(absolute(study.baseline.folder, Path.cwd()))
        update["baseline"] = study.baseline.model_copy(update={"folder": folder})
    start = study.search.start
    if start and start.folder and any(path[:2] == ("search", "start") for path in places.overridden):
        start = start.model_copy(update={"folder": str(absolute(start.folder, Path.cwd()))})
        update["search"] = study.search.model_copy(update={"start": start})
    return study.model_copy(update=update)
