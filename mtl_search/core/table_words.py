"""How messages show a table's names and values."""

from collections.abc import Iterable


def listing(words: Iterable[object], most: int = 12) -> str:
    shown = [str(word) for word in words]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def number_label(value: float) -> str:
    return str(int(value)) if value.is_integer() else repr(value)


def percent(share: float) -> str:
    """With enough digits that a rare class does not show as 0%, nor the other as 100%."""
    distance = round(min(share, 1 - share), 9)
    return f"{share:.{0 if distance >= 0.1 or distance == 0 else 1 if distance >= 0.001 else 4}%}"
