"""How long `plan`, `status` and `results` take on made-up searches of the paper's size.

python -m benchmarks.quick_commands
"""

import statistics
import tempfile
import time
from pathlib import Path

from tests.support.paper_size import write_search
from tests.support.searches import cli


def seconds(*arguments: object) -> float:
    times = []
    for _ in range(5):
        started = time.perf_counter()
        cli(*arguments)
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def main() -> None:
    for study in ("nyuv2-segnet", "celeba-resnet18"):
        with tempfile.TemporaryDirectory() as name:
            folder = write_search(Path(name), study).path
            commands = {"plan": study, "status": folder, "results": folder}
            shown = ", ".join(f"{command} {seconds(command, on):.2f} s" for command, on in commands.items())
            print(f"{study}: {shown}")


if __name__ == "__main__":
    main()
