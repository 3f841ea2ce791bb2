"""Wording that every part shares, and guards that keep users' text as text."""

from collections.abc import Sequence

_FORMULA_STARTS = ("=", "+", "-", "@")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str], most: int, separator: str = ", ") -> str:
    return separator.join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def printable(text: str) -> str:
    """One line, with nothing that a terminal would act on."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def spreadsheet_text(text: str) -> str:
    """A spreadsheet takes what follows an apostrophe as text, and not as a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
