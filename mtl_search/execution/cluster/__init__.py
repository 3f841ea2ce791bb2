"""Runs segments on a Dask cluster.

Dask says which workers there are and carries the calls. It cannot stop a task or keep it apart from its
neighbours, so each Dask worker hosts a `Runner`, which trains in the same kind of subprocess as a local search.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtl_search.core.trainer import ProblemInfo, ProblemSource
    from mtl_search.execution.executor import Executor, Log
    from mtl_search.spec.execution import Execution


def connect(
    cluster: object,
    source: "ProblemSource",
    execution: "Execution",
    log: "Log",
    known: "ProblemInfo | None" = None,
) -> "Executor":
    """`cluster` is a scheduler's address, or the user's client, which is left open.

    `known` is the problem of a search that is resumed, which every worker must then have.
    """
    # Workers import this package on their event loop, and need none of the driver's side.
    from mtl_search.execution.cluster.executor import ClusterExecutor

    return ClusterExecutor(cluster, source, execution, log, known)
