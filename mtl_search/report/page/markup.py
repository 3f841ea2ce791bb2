"""HTML in which all text is escaped, unless it is itself made here."""

import html
import re
from importlib.resources import files

from mtl_search.core.words import printable

_FIELD_OR_COMMAND = re.compile(r"`((?:search\.|protocol:|results |run\.|trial\.|--set )[^`]*)`")
# The browser itself then refuses any request.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_HEAD = f"""<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">"""


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """Write the attribute `class` as `class_`."""
    given = {key.rstrip("_"): html.escape(value) for key, value in attributes.items() if value}
    listed = "".join(f' {key}="{value}"' for key, value in given.items())
    inner = "".join(each if isinstance(each, Html) else html.escape(printable(each)) for each in children)
    return Html(f"<{name}{listed}>{inner}</{name}>")


def asset(name: str) -> Html:
    return Html(files("mtl_search.report.page").joinpath(name).read_text(encoding="utf-8"))


def document(name: str, *body: Html) -> str:
    head = tag("head", Html(_HEAD), tag("title", f"{name}: mtl-search"), tag("style", asset("style.css")))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', *body), lang='en')}\n"


def prose(name: str, text: str) -> Html:
    """One of our messages, with its fields and commands set as code."""
    pieces = enumerate(_FIELD_OR_COMMAND.split(text))
    return tag(name, *(tag("code", each) if index % 2 else each for index, each in pieces))
