"""A study's `execution`."""

from pydantic import Field

from mtl_search.spec.section import Count, Natural, NonNegative, Positive, Section


class Execution(Section):
    """How runs are carried out. `threads` can change a result in its last bits, and `devices_per_run` by more."""

    checkpoint_seconds: NonNegative | None = Field(
        None,
        description="Checkpoint at the first epoch end after this. Default: 30, or more where saving takes over 2%.",
    )
    devices_per_run: Count = Field(1, description="GPUs for each run of your own training code.")
    retries: Natural = Field(
        2, description="How often a run that crashes without getting further is tried again."
    )
    silence_seconds: Positive | None = Field(
        6 * 3600.0, description="A worker that reports no epoch for this long is replaced."
    )
    threads: Count | None = Field(
        None,
        description="For each worker. Default: a share of the cores on GPUs, and 1 on the CPU, where it changes "
        "the order of sums and so the results.",
    )
