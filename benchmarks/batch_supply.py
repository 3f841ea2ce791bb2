"""Processor time that the host spends on a batch of NYUv2, against a GPU's assumed step.

python -m benchmarks.batch_supply
It exits 1 unless batches are ready at least 5 times as fast as they are needed.
"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import torch

from mtl_search.problems.scenes import Scenes, build_nyuv2
from mtl_search.problems.scenes.augment import zoom_and_mirror
from tests.support.image_data import make_scenes

STEP_SECONDS = 0.1
LEAST_RATIO = 5
SIZE = (288, 384)
BATCHES = 60


def seconds_for_a_batch(source: Scenes, tasks: list[str], batch_size: int, device: str) -> float:
    """On `meta` the device's share of the work falls away, and on the CPU the host does that too."""
    times = []
    for _ in range(BATCHES):
        indices = torch.randperm(len(source))[:batch_size]
        start = time.process_time()
        # The copy stands in for that into pinned memory.
        stored = {name: each.clone().to(device) for name, each in source.read(indices, tasks).items()}
        zoom_and_mirror(source.unpack(stored, tasks))
        times.append(time.process_time() - start)
    return statistics.median(times)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["MTL_SEARCH_CACHE"] = str(Path(folder, "cache"))
        problem = build_nyuv2(root=str(make_scenes(Path(folder, "nyuv2"), train=30, size=SIZE)))
        assert isinstance(problem.train, Scenes)
        host, whole = (
            seconds_for_a_batch(problem.train, list(problem.tasks), problem.batch_size, device)
            for device in ("meta", "cpu")
        )
    print(
        f"the host's share: {1000 * host:.1f} ms a batch, {STEP_SECONDS / host:.0f} times as fast as needed"
    )
    print(f"with the device's unpacking and augmentation on this core too: {1000 * whole:.1f} ms")
    sys.exit(STEP_SECONDS / host < LEAST_RATIO)


if __name__ == "__main__":
    main()
