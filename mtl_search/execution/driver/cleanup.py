"""Deletes the checkpoints that no run will continue from."""

from collections.abc import Container

from mtl_search.search.state import SearchState
from mtl_search.store.checkpoints import Checkpoint
from mtl_search.store.folder import SearchFolder


def delete_spent_checkpoints(folder: SearchFolder, state: SearchState, in_use: Container[str]) -> None:
    # Retrying a failed run can change who survives, so its method's pruned runs keep their checkpoints.
    with_failures = {record.run.method for record in state.records.values() if record.failure is not None}
    for parent in (folder.checkpoints, folder.weights):
        for path in list(parent.iterdir()) if parent.is_dir() else ():
            record = state.records.get(path.name)
            if record is None or path.name in in_use:
                continue
            status = state.status(record)
            is_spent = (
                status == "diverged"
                or (status == "complete" and parent == folder.checkpoints)
                or (status == "pruned" and record.run.method not in with_failures)
            )
            if is_spent:
                Checkpoint(path).delete()
