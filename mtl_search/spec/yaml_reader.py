"""YAML 1.2 text to plain data and the line of each value, within the limits."""

import re
from itertools import pairwise
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.events import CollectionEndEvent, CollectionStartEvent
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from mtl_search.core.errors import InputError
from mtl_search.spec import limits
from mtl_search.spec.places import FieldPath

_STANDARD_TAG = "tag:yaml.org,2002:"
_TAB_WIDTHS = (4, 2, 8)


def read_yaml(text: str, name: str) -> tuple[Any, dict[FieldPath, int]]:
    """The data in `text`, and the line that each path into it stands on."""
    # YAML takes neither no-break spaces nor tabs for spaces, but web pages and editors leave both.
    text = re.sub(r"(?m)(^[ \t\u00a0]+|[:,-]\u00a0+)", lambda found: found[0].replace("\u00a0", " "), text)
    tab = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tab is None:
        return _read(text, name)
    readings, errors = [], []
    for width in _TAB_WIDTHS:
        try:
            readings.append(_read(_expand_indents(text, width), name))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if any(repr(data) != repr(readings[0][0]) for data, _ in readings):
        line = text.count("\n", 0, tab.start()) + 1
        raise InputError(
            f"{name}:{line}: tabs mixed with spaces make the nesting ambiguous. Indent with spaces."
        )
    return readings[0]


def _expand_indents(text: str, width: int) -> str:
    return re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(width), text)


def _read(text: str, name: str) -> tuple[Any, dict[FieldPath, int]]:
    try:
        root = _compose(text, name)
    except InputError:
        if "\t" not in text:
            raise
        root = _compose(text.replace("\t", " "), name)
    builder = _Builder(name)
    return (None if root is None else builder.build(root, ())), builder.lines


def _compose(text: str, name: str) -> Node | None:
    try:
        depth = 0
        for event in YAML(typ="safe", pure=True).parse(text):
            depth += isinstance(event, CollectionStartEvent) - isinstance(event, CollectionEndEvent)
            if depth > limits.NESTING:
                raise InputError(f"{name}:{event.start_mark.line + 1}: nested deeper than {limits.NESTING}")
        root: Node | None = YAML(typ="safe", pure=True).compose(text)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        context = f" ({error.context}, line {error.context_mark.line + 1})" if error.context_mark else ""
        raise InputError(
            f"{name}:{mark.line + 1}: not valid YAML: {error.problem}{context}. "
            "Check indentation, brackets and quotes."
        ) from None
    except YAMLError as error:
        raise InputError(f"{name}: not valid YAML: {error}") from None
    return root


class _Builder:
    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: dict[FieldPath, int] = {}
        self._values = 0
        self._constructor = YAML(typ="safe", pure=True).constructor

    def build(self, node: Node, path: FieldPath) -> Any:
        self._count(node, len(path))
        self.lines.setdefault(path, node.start_mark.line + 1)
        kind = str(node.tag).removeprefix(_STANDARD_TAG)
        if kind not in ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "value"):
            raise self._error(node, f"the tag {node.tag} is not supported. Remove it, or quote the value.")
        if isinstance(node, MappingNode):
            mapping = {}
            for key, (key_node, value) in self._entries(node, len(path)).items():
                self.lines[*path, key] = key_node.start_mark.line + 1
                mapping[key] = self.build(value, (*path, key))
            return mapping
        if isinstance(node, SequenceNode):
            self._refuse_decimal_commas(node)
            return [self.build(item, (*path, index)) for index, item in enumerate(node.value)]
        if kind in ("str", "timestamp", "value"):
            return node.value
        try:
            return self._constructor.construct_object(node)
        except (ValueError, LookupError, YAMLError):
            raise self._error(node, f"{node.value[:40]!r} is not a valid {kind}") from None

    def _entries(self, node: Node, depth: int) -> dict[str, tuple[Node, Node]]:
        if not isinstance(node, MappingNode):
            raise self._error(node, "`<<` merges mappings only")
        merged: dict[str, tuple[Node, Node]] = {}
        own: dict[str, tuple[Node, Node]] = {}
        for key, value in node.value:
            self._count(key, depth)
            if not isinstance(key, ScalarNode):
                raise self._error(key, "a key must be a plain name")
            if key.tag == _STANDARD_TAG + "merge":
                for source in value.value if isinstance(value, SequenceNode) else [value]:
                    self._count(source, depth + 1)
                    merged = self._entries(source, depth + 1) | merged
            elif key.value in own:
                first = own[key.value][0].start_mark.line + 1
                raise self._error(key, f"duplicate key `{key.value}`, first on line {first}. Remove one.")
            else:
                own[key.value] = (key, value)
        return merged | own

    def _refuse_decimal_commas(self, node: SequenceNode) -> None:
        """`[0,001, 0,01]` is valid YAML for 0, 1, 0, 1."""
        pairs = list(pairwise(node.value))
        touching = [(a, b) for a, b in pairs if b.start_mark.index - a.end_mark.index == 1]
        for left, right in touching:
            written = f"{left.value},{right.value}" if left.id == right.id == "scalar" else ""
            if re.fullmatch(r"\d+,\d+" if len(touching) < len(pairs) else r"\d+,0\d+", written):
                raise self._error(
                    left, f"`{written}` is ambiguous in a list. Use a decimal point, and `, ` between values."
                )

    def _count(self, node: Node, depth: int) -> None:
        self._values += 1
        if self._values > limits.VALUES_AFTER_ALIASES:
            raise self._error(
                node, f"more than {limits.VALUES_AFTER_ALIASES:,} values once aliases are expanded"
            )
        if depth > limits.NESTING:
            raise self._error(node, f"nested deeper than {limits.NESTING} once aliases are expanded")

    def _error(self, node: Node, message: str) -> InputError:
        return InputError(f"{self.name}:{node.start_mark.line + 1}: {message}")
