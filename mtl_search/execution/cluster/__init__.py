"""Runs segments on a Dask cluster.

Dask says which workers there are and carries the calls. It cannot stop a task or keep it apart from its
neighbours, so each Dask worker hosts a `Station`, which trains in the same kind of subprocess as a local search.
"""

from mtl_search.execution.cluster.executor import connect

__all__ = ["connect"]
