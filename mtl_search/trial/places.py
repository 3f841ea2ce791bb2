"""Finds lines in the user's code, so that a message can name the one to change."""

import ast
import inspect
import linecache
import re
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])
_LIBRARIES = re.compile(r"[/\\](site|dist)-packages[/\\]|^<frozen")
_STANDARD = str(Path(ast.__file__).parent)


def user_frames() -> list[FrameType]:
    """Innermost first. Code that is installed counts only where there is no other."""
    frames, frame = [], inspect.currentframe()
    while frame := frame and frame.f_back:
        if not frame.f_code.co_filename.startswith(f"{_PACKAGE}/"):
            frames.append(frame)
    return [each for each in frames if not _is_installed(each.f_code.co_filename)] or frames[:1]


def is_own_class(kind: type) -> bool:
    files = [each.__code__.co_filename for each in vars(kind).values() if inspect.isfunction(each)]
    return bool(files) and not any(_is_installed(each) or each.startswith(f"{_PACKAGE}/") for each in files)


def caller() -> str:
    return next((_shown(each.f_code.co_filename, each.f_lineno) for each in user_frames()), "the script")


def line_matching(pattern: str, frames: list[FrameType] | None = None) -> str | None:
    """The first such line in the files of the calling code, or else in the neighbours that they use."""
    for file in dict.fromkeys(_files(frames or user_frames())):
        for number, line in enumerate(linecache.getlines(file), 1):
            if re.search(pattern, line.partition("#")[0]) and not re.match(r"\s*(from|import) ", line):
                return _shown(file, number)
    return None


def swallowing_handler() -> str | None:
    """An `except` round the calling line that could end the loop at an error, and raises none."""
    for frame in user_frames():
        file = frame.f_code.co_filename
        try:
            tree = ast.parse("".join(linecache.getlines(file)))
        except SyntaxError:  # it is being edited
            continue
        for node in ast.walk(tree):
            if not isinstance(node, ast.Try):
                continue
            if node.lineno <= frame.f_lineno <= (node.body[-1].end_lineno or 0):
                for handler in node.handlers:
                    is_broad = handler.type is None or re.search(
                        r"Error|Exception", ast.unparse(handler.type)
                    )
                    if is_broad and not isinstance(handler.body[-1], ast.Raise):
                        return _shown(file, handler.lineno)
    return None


def _is_installed(file: str) -> bool:
    return bool(_LIBRARIES.search(file)) or file.startswith(_STANDARD)


def _files(frames: list[FrameType]) -> Iterator[str]:
    yield from (frame.f_code.co_filename for frame in frames)
    for frame in frames:
        folder = str(Path(frame.f_code.co_filename).parent)
        for value in list(frame.f_globals.values()):
            if inspect.ismodule(value) or inspect.isclass(value) or inspect.isfunction(value):
                file = getattr(inspect.getmodule(value), "__file__", None) or ""
                if file.startswith(folder) and not (
                    _LIBRARIES.search(file) or file.startswith(f"{_PACKAGE}/")
                ):
                    yield file


def _shown(file: str, number: int) -> str:
    """Without the folder, which differs between workers."""
    line = linecache.getline(file, number).strip()
    return f"{Path(file).name}:{number}" + (f" (`{line:.100}`)" if line else "")
