import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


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
