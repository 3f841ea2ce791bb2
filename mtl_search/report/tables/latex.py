"""The table in LaTeX. It needs booktabs alone, and is plain ASCII, so that any engine compiles it."""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from mtl_search.analysis.results import TimedResults
from mtl_search.core.words import printable
from mtl_search.report import wording
from mtl_search.report.tables.layout import Cell, Column, Grid, groups, lay_out, rows_of
from mtl_search.report.tables.text import grid_width

# What the text block of `article` holds in \footnotesize.
_WIDTH_IN_CHARACTERS = 80
_LINES_IN_A_FLOAT = 46
_LINES_OF_A_HEADING = 4

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma"
_GREEK += " tau upsilon phi chi psi omega"
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L"}
_SYMBOLS = {
    **{each: f"\\{each}" for each in "#$%&_{}"},
    # After \\ or a rule, these would start an argument.
    **{each: f"{{{each}}}" for each in "[]*`"},
    **{chr(0x3B1 + index): f"$\\{name}$" for index, name in enumerate(_GREEK.split()) if name != "o"},
    **{each: f"${each}$" for each in "<>|"},
    "\\": r"$\backslash$",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"{\ttfamily\char34}",
    "Δ": r"$\Delta$",
    "Ω": r"$\Omega$",
    "µ": r"$\mu$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "↓": r"$\downarrow$",
    "↑": r"$\uparrow$",
    "°": r"$^\circ$",
    "²": r"$^2$",
    "³": r"$^3$",
    **{each: f"\\{name}{{}}" for each, name in _LETTERS.items()},
}
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvc", strict=True))


def as_latex(results: TimedResults) -> str:
    grids, notes = lay_out(results, lambda grid: grid_width(grid) <= _WIDTH_IN_CHARACTERS)
    caption = [
        *(f"Warning: {alert}".replace("`", "") for alert in wording.alerts(results)[:1]),
        f"{wording.title(results)}.",
        wording.legend(results),
        *(f"{note}." for note in notes),
        wording.conclusion(results).replace("`", ""),
        *(each.replace("`", "") for each in wording.caveats(results)),
    ]
    if codes := list(dict.fromkeys(each["code"] for each in results["findings"])):
        caption.append(f"Warnings, given in full in the text: {', '.join(codes)}.")
    lines = [r"% Needs \usepackage{booktabs}."]
    for index, together in enumerate(_floats(grids)):
        text = f"{results['name']}, continued." if index else " ".join(caption)
        lines += [r"\begin{table}", r"\centering", f"\\caption{{{_escape(text)}}}"]
        lines.append(r"\footnotesize\setlength{\tabcolsep}{4pt}")
        for grid in together:
            lines += [r"\medskip", *_tabular(grid), r"\par"]
        lines.append(r"\end{table}")
    # Outside the floats, which could not hold many.
    for warning in (*wording.alerts(results)[1:], *wording.warnings(results)):
        text = _escape(warning.replace("`", ""))
        lines.append(f"{{\\footnotesize\\raggedright\\textbf{{Warning:}} {text}\\par}}")
    return "\n".join(lines) + "\n"


def _floats(grids: list[Grid]) -> Iterator[list[Grid]]:
    """A float cannot run over a page."""
    most_rows = _LINES_IN_A_FLOAT - _LINES_OF_A_HEADING
    held: list[Grid] = []
    room = most_rows  # less than a page, for the caption
    for grid in grids:
        for start in range(0, len(grid[0].cells), most_rows):
            part = [replace(column, cells=column.cells[start : start + most_rows]) for column in grid]
            lines = len(part[0].cells) + _LINES_OF_A_HEADING
            if held and lines > room:
                yield held
                held, room = [], _LINES_IN_A_FLOAT
            held.append(part)
            room -= lines
    yield held


def _tabular(grid: Grid) -> Iterator[str]:
    yield f"\\begin{{tabular}}{{{''.join('r' if column.is_numeric else 'l' for column in grid)}}}"
    yield r"\toprule"
    headings, rules = [], []
    for group, start, span in groups(grid):
        headings.append(f"\\multicolumn{{{span}}}{{c}}{{{_escape(group)}}}")
        rules += [f"\\cmidrule(lr){{{start + 1}-{start + span}}}"] if group else []
    if headings:
        yield " & ".join(headings) + r" \\"
        yield " ".join(rules)
    yield " & ".join(_escape(column.name) for column in grid) + r" \\"
    yield r"\midrule"
    for row in rows_of(grid):
        yield " & ".join(_cell(column, cell) for column, cell in row) + r" \\"
    yield r"\bottomrule"
    yield r"\end{tabular}"


def _cell(column: Column, cell: Cell) -> str:
    text = _escape(cell.text)
    if cell.text == wording.MISSING:
        return "--"
    if column.is_numeric and text.startswith("-"):
        text = f"$-${text[1:]}"
    return f"\\textbf{{{text}}}" if cell.is_best else text


def _escape(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", printable(text))))
    return escaped.replace("--", "-{}-").replace("--", "-{}-").replace("$$", "${}$")


def _character(character: str) -> str:
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    # pdfLaTeX has no font for it.
    return f"{{[}}U+{ord(character):04X}{{]}}"
