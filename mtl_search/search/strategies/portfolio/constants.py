"""The constants of the portfolio. Run `python -m benchmarks.portfolio` with a change here."""

from mtl_search.search.grids import cut_epoch

METHODS = ("nash-mtl", "uw", "uw-so", "stch")
"""The short list, in the order in which a small budget admits them."""
RUNS_FOR_A_TIME = 12
DEFAULT_RATE = 1e-3
RATE_FACTOR = 3
"""Unless the study lists its learning rates, they step from the start's by this factor."""

DECAY_FACTOR, WEAK_DECAY = 100, 1e-5
"""Small changes of the weight decay are lost in the noise, so it grows by this factor, and a weak one stays."""
CLIFF = 10
"""A higher rate at which equal weights lost so many points is tried last: a win there is often one seed's luck."""

RUNGS = (0.3, 0.6)
"""Where runs pause, as shares of their epochs."""
RUNG_SHARES = (0.45, 0.25)
"""The most that those rungs get of a race's allowance. The last one gets the rest."""
EXPLORING_STEPS = 6
"""The first rung looks around its leaders about so often, whatever the budget."""
ROUNDS = 3
"""How often a race may begin, as runs that end early and methods that do not fit leave some of its allowance."""
MOST_LEADERS = 24
"""Once all around so many leaders has been tried, the rest of a large budget is left unspent."""
FEWEST_KEPT = 5
"""Half of a rung may go on, or so many if that is more."""
SURPRISE = 8
"""A method is probed if its first rung could break the budget at so many times its usual price."""
PROBE_EPOCHS = 2
"""How long a run is timed before more is spent, where nothing says what it will cost."""

SEEDS_FROM, SEED_SHARE = 6, 1 / 6
"""From a budget of so many full runs, this share is for fresh seeds of the winner and of the start."""
START_SEEDS = 2
"""The start gets so many first. They are cheap, and with its own run they show the noise."""
RATE_SHARE = 0.2
"""The share that finds the learning rate under equal weights."""
BASELINE_SHARE = 0.3
"""The share of all single-task baselines together, if that is more than a run each."""
TIME_SHARE = 0.95
"""The share of a time that is planned for, as the last runs may be slower than those before."""


def rungs(epochs: int) -> list[int]:
    return [*(cut_epoch(share, epochs) for share in RUNGS), epochs]
