"""Says where in a study a field stands, for error messages."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from mtl_search.core.errors import InputError
from mtl_search.spec.section import normalise_word

FieldPath = tuple[str | int, ...]

_MOST_SHOWN = 10


def _normalised(path: FieldPath) -> FieldPath:
    return tuple(normalise_word(part) for part in path)


@dataclass(frozen=True)
class Places:
    """The file's name, the line of each field in it, and the fields that `--set` replaced."""

    name: str
    lines: Mapping[FieldPath, int] = field(default_factory=dict)
    overridden: tuple[FieldPath, ...] = ()

    def error(self, *path: str | int, message: str) -> InputError:
        return InputError(self.describe(path, message))

    def describe(self, path: FieldPath, message: str) -> str:
        dotted = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
        return ": ".join(part for part in (self._place(_normalised(path)), dotted, message) if part)

    def explain(self, error: ValidationError) -> InputError:
        return InputError("\n".join(self._explain_one(each) for each in error.errors()[:_MOST_SHOWN]))

    def _place(self, path: FieldPath) -> str:
        overridden = list(map(_normalised, self.overridden))
        overlaps = any(path[: len(each)] == each[: len(path)] for each in overridden)
        if path in overridden or (overlaps and len(path) > 1):
            return f"{self.name} with --set"
        lines = {_normalised(each): line for each, line in self.lines.items()}
        for length in range(len(path), -1, -1):
            if path[:length] in lines:
                return f"{self.name}:{lines[path[:length]]}"
        return self.name

    def _explain_one(self, error: ErrorDetails) -> str:
        path = (*error["loc"], *error.get("ctx", {}).get("path", ()))
        if error["type"] == "missing":
            message = f"this field is required. Add `{path[-1]}:`."
        elif error["type"] in ("below", "value_error"):
            message = error["msg"].removeprefix("Value error, ")
        elif error["type"] in ("model_type", "dict_type"):
            message = f"expected `name: value` fields, found {_shown(error['input'])}"
        else:
            expected = error["msg"].split(", unable to parse")[0].split(" after validation")[0]
            message = f"{expected.removeprefix('Input ')}, found {_shown(error['input'])}"
        return self.describe(path, message)


def _shown(value: object) -> str:
    return "nothing" if value is None else f"{value!r:.60}"
