"""Writes docs/reference/ from the code. `make docs` runs it, and a test fails where the files are out of date."""

import json
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import griffe
import typer

from mtl_search.cli.main import app
from mtl_search.core.methods import BUILT_IN
from mtl_search.result_types import results_schema
from mtl_search.spec.problems.base import TorchProblemSpec
from mtl_search.spec.schema import study_schema

FOLDER = Path(__file__).parent / "reference"
_MARK = "<!-- Generated from the code by docs/generate_reference.py. -->"
# Public names that no `__all__` lists.
_SHOWN_IN_THE_MANUAL = {
    "mtl_search.weighting.rehearse": ["check_method"],
    "mtl_search.problems.digits": ["build"],
}
_PACKAGES = ("mtl_search", "mtl_search.training", "mtl_search.weighting", "mtl_search.problems.table")
_TYPES = {"string": "text", "integer": "whole number", "boolean": "true or false", "object": "mapping"}
_STUDY_SECTIONS = {
    "Study": "The study",
    "MethodEntry": "An entry of `methods`",
    "BaselineFolder": "`baseline`",
    "Goal": "`goal`",
    "Search": "`search`",
    "WeightDecay": "`search.weight_decay`",
    "Temperature": "`search.temperature`",
    "Scalarization": "`search.scalarization`",
    "Prune": "`search.prune`",
    "Sampling": "`search.optuna`",
    "Start": "`search.start`",
    "Settings": "An entry of `search.given`",
    "Range": "A range",
    "Execution": "`execution`",
    "FunctionSpec": "`problem.function`",
    "CommandSpec": "`problem.command`",
    "TrainerSpec": "`problem.trainer`",
    "FactorySpec": "`problem.factory`",
    "Schedule": "`problem.schedule`",
    "TableSpec": "`kind: table`",
    "TableSplit": "A table's `split`",
    "DigitsSpec": "`kind: digits`",
    "MultiMnistSpec": "`kind: multimnist`",
    "MixedMultiMnistSpec": "`kind: multimnist-mixed`",
    "Nyuv2Spec": "`kind: nyuv2`",
    "CityscapesSpec": "`kind: cityscapes`",
    "CelebaSpec": "`kind: celeba`",
}


def pages() -> dict[str, str]:
    made = {
        "python": _python(),
        "methods": _methods(),
        "commands": _commands(),
        "study": _study(),
        "results": _results(),
    }
    return {f"{name}.md": "\n\n".join([_MARK, *filter(None, blocks)]) + "\n" for name, blocks in made.items()}


def _table(head: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(head)
    lines = (names, ["---"] * len(names), *rows)
    return "\n".join("| " + " | ".join(each.replace("|", "\\|") for each in line) + " |" for line in lines)


@cache
def _source() -> Any:
    return griffe.load("mtl_search", search_paths=[FOLDER.parents[1]], allow_inspection=False)


def _definition(module: str, name: str) -> Any:
    value = getattr(import_module(module), name)
    home = value.__module__ if value.__module__.startswith("mtl_search") else module
    found = _source()[f"{home}.{name}".removeprefix("mtl_search.")]
    return found.final_target if found.is_alias else found


def _doc(definition: Any) -> str:
    return definition.docstring.value if definition.docstring else ""


def _signature(name: str, function: Any, *, typed: bool = True) -> str:
    words, has_star = [], False
    for each in function.parameters:
        stars = {"var_positional": "*", "var_keyword": "**"}.get(each.kind.name, "")
        if each.kind.name == "keyword_only" and not has_star:
            words.append("*")
        has_star |= each.kind.name in ("keyword_only", "var_positional")
        kind = f": {each.annotation}" if each.annotation and typed else ""
        default = "" if each.default is None or stars else f"{' = ' if kind else '='}{each.default}"
        words += [] if each.name == "self" else [f"{stars}{each.name}{kind}{default}"]
    returns = f" -> {function.returns}" if function.returns and function.name != "__init__" else ""
    listed = ", ".join(words) if len(", ".join(words)) < 70 else "".join(f"\n    {w}," for w in words) + "\n"
    return f"```python\n{name}({listed}){returns}\n```"


def _members(definition: Any) -> Iterator[str]:
    """Fields and properties as a list, and then each method that has a docstring."""
    own = {name: each for name, each in definition.members.items() if not name.startswith("_")}
    is_record = "dataclass" in definition.labels
    fields = []
    for name, each in own.items():
        if each.is_attribute and (each.docstring or is_record or definition.name == "Trial"):
            kind = f": {each.annotation}" if each.annotation else ""
            default = (
                f" = {each.value}" if is_record and each.value and "field(" not in str(each.value) else ""
            )
            fields.append(f"- `{name}{kind}{default}` {' '.join(_doc(each).split())}".rstrip())
    yield "\n".join(fields)
    for name, each in own.items():
        if each.is_function and each.docstring:
            yield from (f"#### `{definition.name}.{name}`", _signature(name, each), _doc(each))


def _python() -> Iterator[str]:
    yield "# Python"
    methods = {str(method.entry).rpartition(":")[2] for method in BUILT_IN.values()}
    modules = {name: import_module(name).__all__ for name in _PACKAGES} | _SHOWN_IN_THE_MANUAL
    shown: dict[str, str] = {}
    for module, names in modules.items():
        yield f"## `{module}`"
        if module == "mtl_search.weighting":
            yield "It also has the class of [each method](methods.md)."
        for name in (each for each in names if each not in methods):
            definition = _definition(module, name)
            yield f"### `{name}`"
            if shown.setdefault(definition.path, module) != module:
                yield f"The same as `{shown[definition.path]}.{name}`."
            elif name == "Results":
                yield "A `TypedDict` of [the results](results.md). `mtl_search.result_types` has each part's type."
            elif definition.is_function:
                yield from (_signature(name, definition), _doc(definition))
            elif definition.is_attribute:
                yield from (f"`{definition.value}`", _doc(definition))
            else:
                start = definition.members.get("__init__")
                is_built = start and "dataclass" not in definition.labels and name != "Trial"
                yield from (
                    _signature(name, start) if is_built else "",
                    _doc(definition),
                    *_members(definition),
                )


def _methods() -> Iterator[str]:
    yield "# Methods"
    yield (
        "The classes are in `mtl_search.weighting`. Of K tasks, task k has the loss L_k on a batch, and the gradient "
        "g_k over the shared parameters. J is the matrix of those rows, and G = J J'. No gradient flows through a "
        "weight w_k. Under a study's `options` and `grid`, any keyword but `tasks` can be set."
    )
    for name, method in BUILT_IN.items():
        module, kind = str(method.entry).split(":")
        definition = _definition(module, kind)
        searched = [f"`{key}` over {', '.join(map(str, values))}" for key, values in method.grid.items()]
        searched += {"ladder": ["the temperature"], "simplex": ["the weights"]}.get(method.axis or "", [])
        facts = [
            "It combines gradients." if method.takes_gradients else "It weights losses.",
            *(f"A search tries {each}." for each in searched),
            *(f"It needs `{each}`." for each in method.packages),
        ]
        yield from (f"## {method.label}", f"`{name}`: {_doc(definition.module)} {' '.join(facts)}")
        yield from (_signature(kind, definition["__init__"], typed=False), _doc(definition))


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield "Each has `--help`. `mtl-search --version` shows the version, and `--install-completion` sets up your shell."
    for name, command in typer.main.get_command(app).commands.items():
        rows, arguments = [], []
        for each in command.params:
            word = each.metavar or each.name.upper()
            if each.param_type_name == "argument":
                arguments.append(word if each.required else f"[{word}]")
            else:
                word = each.opts[0] if each.is_flag else f"{each.opts[0]} {word}"
            notes = [each.help]
            notes += [f"Default: {each.default}."] if each.default else []
            notes += [f"Also from `{each.envvar}`."] if each.envvar else []
            rows.append((f"`{word}`", " ".join(notes)))
        yield from (f"## `{name}`", f"```sh\n{' '.join(['mtl-search', name, *arguments])}\n```", command.help)
        yield _table(("argument", "meaning"), rows)


def _kind(schema: Mapping[str, Any], titles: Mapping[str, str]) -> str:
    if "$ref" in schema:
        title = titles.get(schema["$ref"].rpartition("/")[2])
        anchor = "".join(
            each for each in (title or "").lower().replace(" ", "-") if each.isalnum() or each in "-_"
        )
        return f"[{title}](#{anchor})" if title else "any"
    if "anyOf" in schema:
        return " or ".join(dict.fromkeys(_kind(each, titles) for each in schema["anyOf"]))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{each}`" for each in schema.get("enum", [schema.get("const")]))
    inner = schema.get("items", schema.get("additionalProperties"))
    kind = {**_TYPES, "array": "list"}.get(schema.get("type", ""), schema.get("type", "any"))
    return f"{kind} of ({_kind(inner, titles)})" if isinstance(inner, dict) and inner else kind


def _study() -> Iterator[str]:
    yield from ("# Study fields", "[The study file](../study-file.md) says how one is written.")
    schema = study_schema()
    sections = {"Study": schema, **schema["$defs"]}
    if missing := {name for name, each in sections.items() if "properties" in each} - _STUDY_SECTIONS.keys():
        raise ValueError(f"_STUDY_SECTIONS has no title for {missing}")
    for name, title in _STUDY_SECTIONS.items():
        section, rows = sections[name], []
        is_kind = "kind" in section["properties"]
        for field, each in section["properties"].items():
            default = each.get("default")
            is_plain = default is not None and not (isinstance(default, dict) and default)
            shown = (
                "required" if field in section.get("required", ()) else f"`{json.dumps(default)}`" * is_plain
            )
            if not (is_kind and field in ("kind", *TorchProblemSpec.model_fields)):
                rows.append((f"`{field}`", _kind(each, _STUDY_SECTIONS), shown, each.get("description", "")))
        also = " It also takes the trainer's fields of [`problem.factory`](#problemfactory)." * is_kind
        yield from (
            f"## {title}",
            section["description"] + also,
            _table(("field", "takes", "default", "meaning"), rows),
        )


def _results() -> Iterator[str]:
    yield "# Results as JSON"
    yield "What `results --json` prints and `mtl_search.run` returns. Later releases may add keys."
    schema = results_schema()
    sections = {"Results": schema, **schema["$defs"]}
    titles = {name: f"`{name}`" for name in sections}
    for name, section in sections.items():
        rows = [
            (f"`{key}`", _kind(each, titles), each["description"])
            for key, each in section["properties"].items()
        ]
        yield from (
            f"## {titles[name]}",
            section.get("description", ""),
            _table(("key", "holds", "meaning"), rows),
        )


if __name__ == "__main__":
    for name, text in pages().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
