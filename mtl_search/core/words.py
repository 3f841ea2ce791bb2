"""Wording that every part shares, and guards that keep users' text as text."""

from collections.abc import Iterable

_FORMULA_STARTS = ("=", "+", "-", "@")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[object], most: int = 12, separator: str = ", ") -> str:
    shown = [str(name) for name in names]
    return separator.join(shown[:most]) + (f" and {len(shown) - most:,} more" if shown[most:] else "")


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def number_label(value: float) -> str:
    return str(int(value)) if value.is_integer() else repr(value)


def percent(share: float) -> str:
    """With enough digits that a rare class does not show as 0%, nor the other as 100%."""
    distance = round(min(share, 1 - share), 9)
    return f"{share:.{0 if distance >= 0.1 or distance == 0 else 1 if distance >= 0.001 else 4}%}"


def printable(text: str) -> str:
    """One line, with nothing that a terminal would act on."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def spreadsheet_text(text: str) -> str:
    """A spreadsheet takes what follows an apostrophe as text, and not as a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
