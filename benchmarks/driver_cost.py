"""The driver's processor time for each epoch reported, and its memory, at 300 and at 3,000 trials.

    python -m benchmarks.driver_cost

Epochs take 2 ms. Each search has a process of its own, in which a tiny search has already paid for the imports.
"""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import mtl_search
from tests.support.searches import bowl_study

LEARNING_RATES = 10


def search(temperatures: int) -> int:
    space = {
        "lr": [10 ** (-2 - step / 3) for step in range(LEARNING_RATES)],
        "temperature": {"grid": list(range(1, temperatures + 1)), "refine_step": None},
        "weight_decay": 0,
        "prune": {"keep": max(1, temperatures // 5)},
    }
    baseline = {"a": {"error": 1}, "b": {"error": 1}}
    fields = {"methods": ["uw-so"], "epochs": 20, "final_seeds": 0, "baseline": baseline}
    with tempfile.TemporaryDirectory() as out:
        study = bowl_study(search=space, options={"pause": 0.002}, **fields)
        return int(mtl_search.run(study, out=out, workers=2, quiet=True)["epochs"]["search"])


def measure(trials: int) -> tuple[float, float]:
    """Milliseconds an epoch, and the peak memory in MB."""
    search(1)
    started = time.process_time()
    epochs = search(trials // LEARNING_RATES)
    # Not `ru_maxrss`, which a process inherits from the one that started it.
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    return 1e3 * (time.process_time() - started) / epochs, int(peak.split()[1]) / 1024


def main() -> None:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
        (small_time, small_memory), (large_time, large_memory) = pool.map(measure, (300, 3000))
    print(f"300 trials: {small_time:.2f} ms an epoch, {small_memory:.0f} MB")
    print(f"3,000 trials: {large_time:.2f} ms an epoch, {large_memory:.0f} MB")
    print(f"time: {large_time / small_time:.2f}x")
    print(f"memory: {large_memory / small_memory:.2f}x")


if __name__ == "__main__":
    main()
