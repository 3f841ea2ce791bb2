"""HTML in which all text is escaped, unless it is itself made here."""

import html
import re

from mtl_search.core.words import printable

_FIELD_OR_COMMAND = re.compile(r"`((?:search\.|protocol:|results |run\.|trial\.|--set )[^`]*)`")


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """Write the attribute `class` as `class_`."""
    given = {key.rstrip("_"): html.escape(value) for key, value in attributes.items() if value}
    listed = "".join(f' {key}="{value}"' for key, value in given.items())
    inner = "".join(each if isinstance(each, Html) else html.escape(printable(each)) for each in children)
    return Html(f"<{name}{listed}>{inner}</{name}>")


def prose(name: str, text: str) -> Html:
    """One of our messages, with its fields and commands set as code."""
    pieces = enumerate(_FIELD_OR_COMMAND.split(text))
    return tag(name, *(tag("code", each) if index % 2 else each for index, each in pieces))
