"""Database URLs, whose passwords must reach no log, file or report."""

import re
from pathlib import Path
from urllib.parse import quote, quote_plus

from sqlalchemy.engine import URL, make_url
from sqlalchemy.exc import ArgumentError

from mtl_search.core.errors import InputError

_SECRET_PARAMETER = re.compile("pass(?!file)|pwd|secret", re.IGNORECASE)
_FORM = "--storage: expected postgresql://user:password@host/database or sqlite:///file"


def parse_url(text: str) -> URL:
    """No error repeats the text, in which a password could be anywhere."""
    try:
        url = make_url(text.strip())
    except (ArgumentError, ValueError):
        raise InputError(_FORM) from None
    if url.get_backend_name() == "sqlite":
        if url.database in (None, "", ":memory:") or url.host or url.query:
            raise InputError(_FORM)
        # A search can be resumed from any folder.
        return URL.create("sqlite", database=str(Path(str(url.database)).expanduser().absolute()))
    if url.get_backend_name() not in ("postgres", "postgresql"):
        raise InputError(_FORM)
    # With a raw `@` in the password, its tail would be taken for the host and be shown.
    is_misread = url.password is not None and (text.count("@") > 1 or re.search(r"[?&]\w*password=.*@", text))
    if is_misread:
        raise InputError(f"{_FORM}, with any `@` in the user or password written as %40")
    # The `postgres` extra installs psycopg 3.
    return url.set(drivername=f"postgresql+{url.drivername.partition('+')[2] or 'psycopg'}")


def without_password(url: URL) -> str:
    public = URL.create(url.drivername, url.username, None, url.host, url.port, url.database, url.query)
    return public.difference_update_query(_secret_parameters(url)).render_as_string()


def redact(message: str, url: URL) -> str:
    in_query = (each for name in _secret_parameters(url) for each in url.normalized_query[name])
    for secret in filter(None, (url.password, *in_query)):
        spellings = {secret, quote(secret, safe=""), quote_plus(secret)}
        message = re.sub("|".join(map(re.escape, sorted(spellings, key=len, reverse=True))), "***", message)
    return message


def _secret_parameters(url: URL) -> list[str]:
    return [name for name in url.query if _SECRET_PARAMETER.search(name)]
