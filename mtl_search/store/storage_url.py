"""Database URLs, whose passwords must reach no log, file or report."""

import re
from urllib.parse import quote, quote_plus

from sqlalchemy.engine import URL, make_url
from sqlalchemy.exc import ArgumentError

from mtl_search.core.errors import InputError

_SECRET_PARAMETERS = ("password", "sslpassword", "passwd", "pwd")


def parse_url(text: str) -> URL:
    form = "expected a URL such as postgresql://user:password@host/database"
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(f"--storage: {form}") from None
    # With a raw `@` in the password, its tail would be taken for the host and be shown.
    if url.password is not None and text.count("@") > 1:
        raise InputError(f"--storage: {form}, with any `@` in the user or password written as %40")
    # The `postgres` extra installs psycopg 3.
    if url.drivername in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    return url


def without_password(url: URL) -> str:
    public = URL.create(url.drivername, url.username, None, url.host, url.port, url.database, url.query)
    return public.difference_update_query(_SECRET_PARAMETERS).render_as_string()


def redact(message: str, url: URL) -> str:
    secrets = [
        url.password or "",
        *(v for name in _SECRET_PARAMETERS for v in url.normalized_query.get(name, ())),
    ]
    for secret in filter(None, secrets):
        spellings = {secret, quote(secret, safe=""), quote_plus(secret)}
        message = re.sub("|".join(map(re.escape, sorted(spellings, key=len, reverse=True))), "***", message)
    return message
