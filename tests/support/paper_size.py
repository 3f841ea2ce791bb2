"""Search folders with made-up curves, written through `RecordWriter` in seconds, up to the paper's size."""

import heapq
import math
from contextlib import closing

import numpy as np

from mtl_search.core.records import Epoch, RunRecord, Tested
from mtl_search.core.references import References
from mtl_search.core.trainer import ProblemInfo
from mtl_search.search.decision import decide
from mtl_search.spec.loading import load_study
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import RecordWriter
from tests.support.bowl import distance

START = 1_700_000_000.0
EPOCH_SECONDS = 60.0


def write_search(path, study, *, overrides=(), workers=2, fate=lambda run: None, logs_weights=True):
    """Take the real search to its end on made-up results, and return its `SearchFolder`.

    `fate(run)` may say "diverges", "fails", or "hangs", which leaves the run and so the search unfinished.
    """
    loaded = load_study(study, overrides)
    study, directions = loaded.study, loaded.study.problem.directions()
    given = References(study.baseline, study.baseline) if isinstance(study.baseline, dict) else None
    folder = SearchFolder(path)
    folder.path.mkdir(parents=True, exist_ok=True)
    folder.write(Manifest("made-up", loaded, ProblemInfo(metrics=directions), given, None))
    free = [(START, f"worker {number}") for number in range(workers)]
    hanging = set()
    with closing(RecordWriter(folder.record_file)) as writer:
        while True:
            decision = decide(study, directions, writer.record, given)
            for outcome in decision.outcomes():
                for question, answer in outcome.decisions.items():
                    writer.decided(question, answer)
            if not (ready := [need for need in decision.ready() if need.run not in hanging]):
                break
            for need in ready:
                now, worker = heapq.heappop(free)
                record = writer.record.runs.get(need.run.key) or RunRecord(need.run, need.stage, now)
                stint, first = writer.begin_stint(need.run, worker, now, record.epochs), record.epochs
                _train(writer, record, need, decision.scoring, fate(need.run), logs_weights)
                record.updated = now + EPOCH_SECONDS * (record.epochs - first)
                writer.save(record)
                writer.extend_stint(stint, record.updated, record.epochs)
                heapq.heappush(free, (record.updated, worker))
                if fate(need.run) == "hangs":
                    hanging.add(need.run)
        writer.commit()
    return folder


def _train(writer, record, need, scoring, fate, logs_weights):
    run = need.run
    random = np.random.default_rng(int(run.key, 16))
    columns, tasks = scoring.columns(run.task), scoring.tasks(run.task)
    index_of = {column: index for index, column in enumerate(scoring.columns(None))}
    scales = np.array([0.2 + 0.4 * (index_of[column] % 5) ** 3 for column in columns])
    is_lower_better = np.array([scoring.directions[task][metric] == "min" for task, metric in columns])
    decay = np.exp(-10 * np.arange(1, run.epochs + 1) / run.epochs)[:, None]
    edge = {"single-task": 0.0, "uw-so": -0.05}.get(run.method, -0.003 * len(run.method))
    error = 1 + distance(run) / 4 + edge + random.normal(0, 0.008, len(columns)) + 0.6 * decay
    error += random.normal(0, 0.003, error.shape)
    val = scales * np.where(is_lower_better, error, 1 / error)
    losses = (0.3 + decay) * np.arange(1, len(tasks) + 1) * random.normal(1, 0.01, (run.epochs, len(tasks)))
    weights = losses ** -(len(run.method) / 10) if logs_weights else np.zeros((run.epochs, 0))
    weighted = weights * losses if logs_weights else weights
    until = need.until if fate is None else min(need.until - 1, record.epochs + 1)
    rows = zip(
        *(each[record.epochs : until].tolist() for each in (losses, val, weights, weighted)), strict=True
    )
    writer.append(record, [Epoch(a, b, EPOCH_SECONDS, c, d) for a, b, c, d in rows])
    if fate == "diverges":
        writer.append(
            record, [Epoch([math.nan] * len(tasks), [math.nan] * len(columns), EPOCH_SECONDS, [], [])]
        )
        record.diverged = True
    elif fate == "fails":
        record.failure = "RuntimeError: made up"
    elif need.tested and fate is None:
        chosen = scoring.chosen(record.curve(scoring))
        test = val[chosen].mean(axis=0) * (
            1 if scoring.average_last else random.normal(1, 0.005, len(columns))
        )
        record.tested = Tested(scoring.nest(run.task, test), int(chosen[-1]), scoring.selector(run.task))
