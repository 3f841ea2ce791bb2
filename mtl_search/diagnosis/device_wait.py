"""A line that makes each step wait for the GPU. This costs only time, so it gets a note."""

from mtl_search.core.evidence import DeviceWait


def note(wait: DeviceWait) -> str:
    return (
        f"note: {wait.place} {wait.cause}. On a GPU each step waits there, which can leave the card idle. "
        "Results are not affected."
    )
