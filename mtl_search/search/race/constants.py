"""The constants of the race. A change here can change winners, so run `python -m benchmarks.searches` with it."""

from typing import NamedTuple


class RunCounts(NamedTuple):
    """How many runs reach the first rung, the second, and the end."""

    first: float
    second: float
    end: float = 0

    def plus(self, other: "RunCounts") -> "RunCounts":
        return RunCounts(*(own + added for own, added in zip(self, other, strict=True)))


# Rungs and cuts. `search.effort` multiplies the rungs and the numbers of runs.

RUNGS = (0.25, 0.45, 0.7)
"""Where runs pause, as shares of the epochs after the method's warm-up."""
FIRST_RATES = 3
"""The learning rates that start: one and its two neighbours."""
RATES_KEPT = 3
"""The most learning rates that go on from the first rung."""
FINALISTS, FINALISTS_WITH_SETTINGS = 2, 3
"""The most runs that go on from the second rung, for a method without settings of its own and for one with."""
DECAYS_KEPT = 1
"""The weight decays that go on from a rung beside the leader."""

# Whether a run could win.

NEGLIGIBLE = 1.0
"""The smallest lead, in percent, for which a run is trained on."""
CLOSE = 15
"""The next lower rate reaches the second rung if it trails by fewer percent at the first, whatever its curve."""
EARLY = 0.4
"""The share of training before which a run may still be on a plateau."""
STRONGER_DECAY_PACE, PACE, LOWER_RATE_PACE, LEADER_PACE = 1.0, 0.8, 0.5, 0.4
"""What a run is expected to gain each time its epochs double, as a share of what the last doubling gained.

A stronger decay than the leader's starts late: it gains most once a schedule lowers the rate.
"""
NOISE_EPOCHS = 4
"""The fewest epochs that a curve's noise is estimated from, where it has them."""

# Weight decays against the finished winner so far, the incumbent.

GAIN_FROM = 0.05
"""The incumbent's gain counts from this share of training, so that it means the same for few epochs and many."""
LEVELLED_OFF = 0.03
"""It has levelled off once no more than this share of its gain is still to come."""
ALIKE = 1.5
"""A decay that would end within so many percent of the incumbent makes no difference."""
CLEARLY = 2
"""A decay is losing ground if its gap grows by so many standard deviations of noise, on top of `NEGLIGIBLE`."""

# A method's own settings.

FIRST_TEMPERATURES = (0.4, 0.55, 0.8)
"""Shares of the spread of 1 / loss. The best temperature tends to lie there, just above the collapse."""
ONLY_TEMPERATURE, TEMPERATURE_FACTOR = 0.8, 1.6
"""The share to try where there is room for one, which is safe from the collapse, and a step from there."""
NEAR_EQUAL = 4
"""Above this multiple of that spread, the task weights are nearly equal."""
MUCH_WARMER = 2
"""A leader more than so many times as warm as another run may lead only because colder runs start slowly."""
TEMPERATURES_KEPT, WEIGHTS_KEPT = 4, 5
"""The most settings that go on from the first rung. For a grid of keywords it is the root of its size, plus 1."""
LOSS_POWERS = (0.5, 1.0, 1.5, -0.5)
"""The first task weights are these powers of 1 / loss."""
WEIGHT_FACTORS = (2.0, 2**0.5, 2**0.25)
"""The moves of one task's weight, largest first."""
WEIGHT_GROUPS = 8
"""More tasks than this move in groups of similar loss."""

# Budgets. MOST caps what a stage trains. USUAL is the benchmark's mean, and enters only `plan`'s estimate.

MOST_TEMPERATURES = RunCounts(11, 7)
MOST_FIRST_WEIGHTS = RunCounts(6, 5)
WEIGHT_SWEEPS = 1.5
"""How often the budget lets every task's weight move up and down."""
MOST_NEAR_KEYWORDS = RunCounts(3, 2)
"""Beside the grid's own points: those at adjacent learning rates."""
MOST_SECOND_SWEEP = RunCounts(6, 5, 2)
MOST_DECAYS_KEPT = RunCounts(0, 2, 1)
RUNS_FOR_ADJACENT_RATES = 2
"""Runs to the second rung that the method's settings must leave for the rates next to the leader's."""
EXTRA_RUNS, EXTRA_DECAY_RUNS, EXTRA_SWEEP_RUNS = 2, 1, 1
"""Full runs kept to the very end, for a step past the grid or for when every finalist is lost."""

USUAL_RATES, USUAL_RATES_WITH_SETTINGS = RunCounts(4, 2.6, 1.4), RunCounts(4, 2.6, 2.4)
USUAL_TEMPERATURES = RunCounts(8, 6)
USUAL_SHARE_OF_WEIGHTS = RunCounts(0.85, 0.75)
USUAL_SECOND_SWEEP = RunCounts(4, 3, 1.3)
USUAL_DECAYS = RunCounts(2.3, 1.4, 0.9)
USUAL_EFFORT_POWER = 0.3
"""Few runs are still in contention at a rung, so their number grows only with this power of `search.effort`."""
