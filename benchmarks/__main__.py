"""`make bench`: every benchmark, one after the other. Run it on an idle machine.

python -m benchmarks [MNIST_FOLDER]
"""

import subprocess
import sys
from pathlib import Path

BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared/data/mnist"


def main() -> None:
    default = BESIDE_THE_CHECKOUT if BESIDE_THE_CHECKOUT.is_dir() else Path("data/mnist")
    mnist = sys.argv[1] if sys.argv[1:] else str(default)
    commands = [
        ["searches"],
        ["searches", "--held-out", "--seeds", "3"],
        ["portfolio"],
        ["regret"],
        ["wall_clock", mnist],
        ["step_time", mnist],
        ["gradient_step"],
        ["gradient_step", "features"],
        ["trial_step"],
        ["batch_supply"],
        ["worker_share"],
        ["driver_cost"],
        ["quick_commands"],
        ["published", "data/mnist"],  # hours, and all of MNIST, which it downloads
    ]
    for name, *arguments in commands:
        print(f"\n== {name}", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=True)


main()
