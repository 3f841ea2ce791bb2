"""Names this copy of mtl-search. Drivers of other releases read `RELEASE`, so its place and form are fixed."""

import hashlib
from importlib import metadata
from pathlib import Path

_RUN_ON_WORKERS = (
    "core",
    "execution",
    "models",
    "probes",
    "problems",
    "store",
    "tabular",
    "training",
    "trial",
    "weighting",
)


def _version() -> str:
    try:
        return metadata.version("mtl-search")
    except metadata.PackageNotFoundError:
        return "of no known version"


def _digest() -> str:
    """Two checkouts can share a version number and still train differently."""
    package = Path(__file__).parents[2]
    files = sorted(file for name in _RUN_ON_WORKERS for file in (package / name).rglob("[!.]*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


RELEASE = {"version": _version(), "digest": _digest()}
