import compileall
import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

MEMORY_DISK = "/dev/shm"


def pytest_configure(config):
    # A small search spends a third of its time waiting for the disk. Containers often have only 64 MB here.
    if Path(MEMORY_DISK).is_dir() and shutil.disk_usage(MEMORY_DISK).free > 8e9:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", MEMORY_DISK)
    # Where Python writes no bytecode, each of the tests' processes would compile the package again.
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(config.rootpath / "mtl_search", quiet=2)
    gc.disable()


def pytest_collection_finish():
    # The collector would walk over all that the imports made, again and again.
    gc.freeze()
    gc.enable()


@pytest.fixture(autouse=True, scope="session")
def data_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MTL_SEARCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("MTL_SEARCH_STORAGE", raising=False)
        # The tests may themselves run in a job with GPUs.
        for name in (
            "SLURM_JOB_GPUS",
            "SLURM_STEP_GPUS",
            "SLURM_GPUS_ON_NODE",
            "SLURM_JOB_ID",
            "PBS_JOBID",
            "LSB_JOBID",
        ):
            patch.delenv(name, raising=False)
        yield
