"""Runs random studies on made-up results, with whichever release is on the path, and notes all that it asks and says.

    python transcripts.py FOLDER SEED...

Each seed gives the search folder FOLDER/SEED, which about half of the seeds leave interrupted, and FOLDER/SEED.json.
"""

import json
import math
import random
import sys
from contextlib import closing
from pathlib import Path

from mtl_search import InputError
from mtl_search.analysis.plan import build_plan
from mtl_search.analysis.results import build_results
from mtl_search.core.records import Epoch, Record, RunRecord, Tested
from mtl_search.core.trainer import ProblemInfo
from mtl_search.search.decision import decide
from mtl_search.spec.loading import load_study
from mtl_search.spec.task_checks import check_tasks
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import RecordWriter

STRATEGIES = ["fast", "paper", "fast", "exhaustive", "fast", "optuna", "given"]
METHODS = ["ew", "dwa", "uw-so", "scalarization", "stch", "cagrad", "mgda"]
SETTINGS = {"lr": 1e-3, "weight_decay": 0}


def random_study(seed):
    chance = random.Random(seed)
    choose, tasks = chance.choice, chance.choice(["a", "ab", "ab", "abc"])
    given = {"ew": SETTINGS, "uw-so": {**SETTINGS, "temperature": 2}, "stch": {**SETTINGS, "mu": 0.5}}
    return {
        "name": "random",
        "problem": {
            "trainer": "loop.py:Loop",
            "metrics": {task: {"error": "min"} for task in tasks},
            "options": {"dropout": 0.1},
        },
        "epochs": choose([1, 3, 8, 20, 20, 33]),
        "methods": chance.sample(METHODS, 3),
        "final_seeds": choose([0, 2]),
        "protocol": choose(["tuned", "tuned", "tuned", "fixed"]),
        "baseline_lines": choose([True, False]),
        "search": {
            "strategy": STRATEGIES[seed % len(STRATEGIES)],
            "lr": choose([1e-3, [1e-2, 1e-3], [1e-3, 1e-5, 1e-4], [1e-3, 5e-4, 1e-4, 5e-5, 1e-5]]),
            "weight_decay": choose(
                [{}, {}, 0, [1e-3, 1e-4], {"low": 1e-6, "high": 0.1, "log": True, "points": 3}]
            ),
            "temperature": choose(["auto", {}, 2, [9, 1, 3], {"grid": [1, 2, 4], "refine_step": None}]),
            "scalarization": choose([{"step": 0.25}, {"step": 0.25, "refine_step": 0.1}, {"step": 0.2}]),
            "lines": choose([{}, {}, {"dropout": [0, 0.3]}]),
            "prune": choose([{}, {"at": 0.5, "keep": 1}, {"methods": METHODS}]),
            "effort": choose([1, 1, 1, 0.5, 2]),
            "widen": choose([None, None, True, False]),
            "optuna": {"trials": choose([5, 12]), "cohort": 4},
            "given": given | choose([{}, {"single-task": SETTINGS}]),
        },
    }


def propose(request):
    """A sampler that draws at random."""
    chance, space = random.Random(request.seed), request.space

    def value(each):
        return (
            chance.choice(each)
            if isinstance(each, list)
            else each.rounded(chance.uniform(each.low, each.high))
        )

    draws = ({name: value(each) for name, each in space.dimensions().items()} for _ in range(4))
    return [run for run in dict.fromkeys(map(space.run, draws)) if run not in dict(request.history)]


def errors_of(run, seed):
    """Curves that cross, with noise. Some start flat, overfit or diverge."""
    problem, own = random.Random(seed), random.Random(f"{seed} {run.key}")
    noise, flat, lost_share = (
        problem.choice([1e-6, 0.01, 0.1]),
        problem.choice([0, 0, 0.4]),
        problem.choice([0, 0, 0.1]),
    )
    floor = 1 + abs(math.log10(run.lr) - problem.uniform(-5, -2)) / 9 + own.random() / 9
    pace, rise = own.uniform(4, 12), own.choice([0, 0, 0.3])
    lost_at = own.randrange(run.epochs) if run.task is None and own.random() < lost_share else math.inf
    for epoch in range(run.epochs):
        age = max(0, (epoch + 1) / run.epochs - flat)
        error = floor + (3 - floor) * math.exp(-pace * age) + rise * age**2 + noise * own.random()
        yield math.nan if epoch >= lost_at else error


def train(record, need, scoring, seed):
    run = need.run
    each = record.runs.setdefault(run.key, RunRecord(run, need.stage))
    errors, tasks = list(errors_of(run, seed)), len(scoring.tasks(run.task))
    while each.epochs < need.until and not each.diverged:
        error = errors[each.epochs]
        each.append(Epoch([error * (1 + task) for task in range(tasks)], [error] * tasks, 1.0, [], []))
        each.diverged = math.isnan(error)
    if need.tested and each.epochs == run.epochs and not each.diverged:
        best = scoring.best_epoch(each.curve(scoring))
        each.tested = Tested(scoring.nest(run.task, [errors[best]] * tasks), best, scoring.selector(run.task))


def keep_measurements(record, state):
    """The releases of earlier formats, which also run this file, have none."""
    if account := getattr(state, "account", None):
        record.measurements |= account.measurements


def search(study, record, seed, most_segments=math.inf):
    """The last state, and each segment that was asked for."""
    asked = []
    while True:
        state = decide(study, study.problem.directions(), record, proposer=propose)
        for outcome in state.outcomes():
            record.decisions |= outcome.decisions
        keep_measurements(record, state)
        if state.finished or len(asked) >= most_segments or not state.ready():
            return state, asked
        for need in state.ready():
            if len(asked) < most_segments:
                asked.append([need.run.key, need.stage, need.until, need.tested])
                train(record, need, state.scoring, seed)


def save(folder, loaded, record, state):
    folder.path.mkdir(parents=True)
    folder.write(Manifest("made-up", loaded, ProblemInfo(metrics=state.scoring.directions), None, None))
    with closing(RecordWriter(folder.record_file)) as writer:
        for each in record.runs.values():
            rows = zip(each.losses().tolist(), each.val().tolist(), strict=True)
            copy = RunRecord(each.run, each.stage, tested=each.tested, diverged=each.diverged)
            writer.append(copy, [Epoch(losses, val, 1.0, [], []) for losses, val in rows])
            writer.save(copy)
            if state.status(each) == "running":
                (folder.checkpoints / each.run.key).mkdir(parents=True)
                (folder.checkpoints / each.run.key / "checkpoint.json").touch()
        for question, decision in record.decisions.items():
            writer.decided(question, decision)
        writer.commit()


def transcript(seed, folder=None):
    try:
        loaded = load_study(random_study(seed))
        check_tasks(loaded, directions := loaded.study.problem.directions())
    except InputError as error:
        return {"refusal": str(error)}
    state, asked = search(loaded.study, record := Record(), seed)
    found = {
        "asked": asked,
        "decisions": {
            question: [each.winner and each.winner.key, [[run.key, stages] for run, stages in each.runs]]
            for question, each in record.decisions.items()
        },
        "plan": build_plan(loaded, directions),
        "results": build_results(state),
    }
    if folder is not None:
        if (segments := random.Random(seed).randint(0, 2 * len(asked))) < len(asked):
            state = search(loaded.study, record := Record(), seed, segments)[0]
        save(folder, loaded, record, state)
    return json.loads(json.dumps(found))


if __name__ == "__main__":
    place = Path(sys.argv[1])
    for number in map(int, sys.argv[2:]):
        text = json.dumps(transcript(number, SearchFolder(place / str(number))))
        (place / f"{number}.json").write_text(text)
