"""Reads the user's loop for variables that one epoch leaves to the next, and that do more than feed a log."""

import ast
import linecache
import re
from collections.abc import Iterable, Iterator
from types import FrameType

_LOGS = re.compile(
    r"(^|\.)(print\w*|w?log(ger|ging|_\w+)?|writer?|plt|dump|add_scalars?|set_(desc|post)\w+)(\.|$)"
)
_COLLECTS = re.compile(r"\.(append|extend)$")
_ONLY_COMPUTES = re.compile(r"(min|max|sum|len|abs|round|int|float|str|dict|list|(np|math)\.\w+|.*\.format)$")
_EFFECT = ""


def carried_names(frame: FrameType) -> list[str]:
    """Of the loop that starts at the frame's line. Empty where the source cannot be read."""
    try:
        scope: ast.AST = ast.parse("".join(linecache.getlines(frame.f_code.co_filename)))
    except SyntaxError:  # it is being edited
        return []
    functions = [each for each in ast.walk(scope) if isinstance(each, ast.FunctionDef)]
    for function in functions:
        if function.lineno <= frame.f_lineno <= (function.end_lineno or 0):
            scope = function
    loops = [each for each in ast.walk(scope) if isinstance(each, ast.For)]
    if not (loops := [each for each in loops if (each.iter.end_lineno or 0) >= frame.f_lineno]):
        return []
    loop = min(loops, key=lambda each: each.lineno)
    after = [each for each in getattr(scope, "body", ()) if each.lineno > (loop.end_lineno or 0)]
    flow = _Flow({each.name: each for each in functions})
    flow.follow([*loop.body, *after], _names(loop.target, ast.Store), set())
    needed, more = set[str](), {_EFFECT}
    while more:
        needed |= more
        more = {name for each in more for name in flow.sources.get(each, ())} - needed
    return sorted(flow.inherited & needed)


class _Flow:
    def __init__(self, functions: dict[str, ast.FunctionDef]) -> None:
        self._functions = functions
        self.inherited: set[str] = set()
        """Read before the epoch has set them."""
        self.sources: dict[str, set[str]] = {}
        """What each variable is worked out from. `_EFFECT` stands for all that is neither a variable nor a log."""

    def follow(self, block: Iterable[ast.AST], known: set[str], conditions: set[str]) -> set[str]:
        """Adds the variables that the block always sets to `known`. An inner loop is taken to run."""
        for node in block:
            if isinstance(node, ast.If | ast.While):
                inner = conditions | self._read(node.test, known)
                known |= self.follow(node.body, {*known}, inner) & self.follow(node.orelse, {*known}, inner)
            elif isinstance(node, ast.For):
                inner = conditions | self._read(node.iter, known)
                known |= _names(node.target, ast.Store)
                self.follow(node.body, known, inner)
            elif isinstance(node, ast.With):
                self.follow([*node.items, *node.body], known, conditions)
            elif isinstance(node, ast.Try):
                self.follow([*node.body, *node.orelse, *node.finalbody], known, conditions)
            else:
                self._statement(node, known, conditions)
        return known

    def _statement(self, node: ast.AST, known: set[str], conditions: set[str]) -> None:
        calls = [
            ast.unparse(e.func) for e in ast.walk(node) if isinstance(e, ast.Call) and e.args + e.keywords
        ]
        has_effect = not all(_ONLY_COMPUTES.match(each) or _COLLECTS.search(each) for each in calls)
        stored, targets = _names(node, ast.Store) - set(_own_names(node)), {_EFFECT}
        if isinstance(node, ast.Expr) and isinstance(call := node.value, ast.Call):
            called = ast.unparse(call.func)
            if called.endswith((".clear", ".zero_")):
                known.add(called.rpartition(".")[0])
            if _LOGS.search(called):
                return
            if _COLLECTS.search(called):
                targets = _names(call.func, ast.Load)
        elif isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign):
            if stored and not has_effect:
                targets = stored
            elif not stored and node.value:  # a member is set, which does not read its owner
                node = node.value
        elif isinstance(node, ast.Return) and not has_effect and node.value:
            node = ast.Pass()
        if isinstance(node, ast.AugAssign):
            self.inherited |= stored - known
        read = self._read(node, known)
        for each in targets:
            self.sources.setdefault(each, set()).update(read, conditions)
        known |= stored

    def _read(self, node: ast.AST, known: set[str]) -> set[str]:
        """With what the functions that it names, in the same file, read from outside themselves."""
        names = _names(node, ast.Load) - set(_own_names(node))
        for function in [self._functions[name] for name in names & self._functions.keys()]:
            shared = (e.names for e in ast.walk(function) if isinstance(e, ast.Global | ast.Nonlocal))
            own = (_names(function, ast.Store) | set(_own_names(function))).difference(*shared)
            names |= _names(function, ast.Load) - own
        self.inherited |= names - known
        return names


def _names(node: ast.AST, use: type[ast.expr_context]) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name) and isinstance(each.ctx, use)}


def _own_names(node: ast.AST) -> Iterator[str]:
    """Those of arguments and comprehensions."""
    for each in ast.walk(node):
        if isinstance(each, ast.arg):
            yield each.arg
        elif isinstance(each, ast.comprehension):
            yield from _names(each.target, ast.Store)
