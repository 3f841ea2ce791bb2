"""A small training function, which tests edit, and a worker for it in the test's own process."""

import sys
from dataclasses import replace

from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.diagnosis import own_loop, parameters
from mtl_search.diagnosis.observed import Observed
from mtl_search.execution.messages import Ended
from mtl_search.execution.worker.problem import LoadedProblem
from mtl_search.execution.worker.segment import train_segment
from mtl_search.spec.loading import load_study
from tests.support.searches import write_study
from tests.support.segments import METRICS, SCORING, segment

SOUND = """\
import sys
import torch
from torch import nn
from torch.utils.data import DataLoader, random_split

ROWS = torch.randn(48, 5, generator=torch.Generator().manual_seed(0))

def build():
    return nn.Sequential(nn.Linear(3, 6), nn.Dropout(0.2), nn.Linear(6, 2))

def losses(model, rows):
    return dict(zip("ab", (model(rows[:, :3]) - rows[:, 3:]).square().mean(0)))

@torch.no_grad()
def scores(model, rows):
    return {task: {"error": error} for task, error in losses(model.eval(), rows).items()}

def train(trial):
    fitted, val, test = random_split(ROWS, [24, 12, 12], torch.Generator().manual_seed(0))
    model = build()
    optimizer = torch.optim.Adam(model.parameters(), lr=trial.lr, weight_decay=trial.weight_decay)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
    loader = DataLoader(fitted, 8, shuffle=True)
    steps = 0
    for epoch in trial.epochs(model, optimizer, scheduler):
        model.train()
        for rows in loader:
            optimizer.zero_grad()
            trial.weigh(losses(model, rows)).backward()
            optimizer.step()
            steps += 1
        found = scores(model, val[:])
        trial.report(found)
        scheduler.step(found["a"]["error"])
    torch.save(model.state_dict(), "final.pt")
    trial.test(lambda: scores(model, test[:]))
"""
RUN = RunConfig(method="ew", lr=0.05, weight_decay=0.01, seed=0, epochs=4)
AS_FUNCTION = ("weigh(losses(model, rows))", "weigh(lambda: losses(model, rows))")


def write_project(folder, *edits, problem=None, **fields):
    """Each edit is a text of the sound function, and what takes its place."""
    code = SOUND
    for old, new in edits:
        assert code.count(old) == 1, old
        code = code.replace(old, new)
    folder.mkdir(exist_ok=True)
    (folder / "train.py").write_text(code)
    study = {
        "name": "own",
        "problem": {"function": "train.py:train", "metrics": METRICS, **(problem or {})},
        "epochs": 4,
        "methods": ["ew"],
        "final_seeds": 2,
        "search": {"lr": [0.05, 0.01], "weight_decay": 0.01},
    }
    return write_study(folder, study | fields)


class Project:
    def __init__(self, folder, monkeypatch, *edits, **fields):
        self.loaded, self.folder, self.records = (
            load_study(write_project(folder, *edits, **fields)),
            folder,
            [],
        )
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "path", list(sys.path))
        monkeypatch.setitem(sys.modules, "train", sys)  # so that no project takes that name
        self._problem = LoadedProblem(self.loaded.source())

    def train(self, until=4, name=None, **changes):
        run = replace(RUN, **changes)
        scoring = replace(self.loaded.study.scoring(METRICS), reference=SCORING.reference)
        work = segment(self.folder / (name or run.key), until=until, final=True)
        ended = train_segment(
            replace(work, run=run, scoring=scoring),
            self._problem,
            worker="here",
            device="cpu",
            report=lambda _: None,
            should_pause=lambda: False,
        )
        if isinstance(ended, Ended):
            self.records.append(RunRecord(run))
            for epoch in ended.history:
                self.records[-1].append(epoch)
        return ended

    def findings(self):
        observed = Observed(self.loaded.study, SCORING, None, self.records)
        checks = (own_loop.check, parameters.never_trained, parameters.nan_gradient)
        return {each.code: str(each) for check in checks for each in check(observed)}
