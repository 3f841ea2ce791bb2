"""The digest by which a driver tells that a Dask worker would train differently."""

import re
from pathlib import Path

import mtl_search
from mtl_search.execution.cluster import release


def test_the_digest_covers_every_package_that_a_worker_imports():
    package = Path(mtl_search.__file__).parent
    # The rest of `execution` and `store` runs in the driver.
    folders = {*release._RUN_ON_WORKERS, "execution/worker"} - {"execution", "store"}
    sources = [file.read_text() for folder in folders for file in (package / folder).rglob("*.py")]
    named = {name for source in sources for name in re.findall(r"mtl_search\.(\w+)\.", source)}
    assert "training" in named and named <= set(release._RUN_ON_WORKERS)
