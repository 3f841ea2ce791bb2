"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyName = Annotated[str, Argument(metavar="STUDY", help="A study file, or the name of a bundled study.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A search folder.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY.PATH=VALUE", help="Override a field of the study. Repeatable."),
]
Workers = Annotated[int | None, Option(metavar="N", help="Default: one for each GPU, or else for each core.")]
Devices = Annotated[
    str | None,
    Option(metavar="LIST", help="cpu, cuda (also for ROCm), mps, or a list such as cuda:0,cuda:1."),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Train on the Dask cluster at this address.")
]
Storage = Annotated[
    str | None,
    Option(metavar="URL", envvar="MTL_SEARCH_STORAGE", help="Optuna's storage. Default: DIR/optuna.db."),
]
MaxTime = Annotated[
    str | None, Option(metavar="TIME", help="Checkpoint and exit 143 before this: 3600, 90m or 11:50:00.")
]
RetryFailed = Annotated[bool, Option("--retry-failed", help="Try the failed runs again.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
