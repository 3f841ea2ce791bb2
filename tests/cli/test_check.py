import pytest

from tests.support.searches import bowl_study, cli, write_study

pytestmark = pytest.mark.slow

LOOP = """
import json, random

class Loop:
    def __init__(self, run, device):
        self.random, self.state = random.Random(run.seed), {"weight": 1.0, "momentum": 0.0}
    def train_epoch(self, epoch):
        self.random.seed(epoch)
        self.state["momentum"] += self.random.random()
        self.state["weight"] += self.state["momentum"]
        return {"a": 1.0, "b": 1.0}
    def evaluate(self, split):
        return {task: {"error": self.state["weight"]} for task in "ab"}
    def save(self, folder):
        (folder / "state").write_text(json.dumps(self.state))
    def load(self, folder):
        self.state.update(json.loads((folder / "state").read_text()))
"""


def check(tmp_path, code, status):
    (tmp_path / "loop.py").write_text(code)
    study = bowl_study()
    study["problem"] |= {"trainer": "loop.py:Loop", "options": {}}
    return cli("check", write_study(tmp_path, study), status=status)


def test_passes_a_sound_loop_and_leaves_nothing(tmp_path):
    assert check(tmp_path, LOOP, 0).stdout.count("continues exactly") == 4
    assert {path.name for path in tmp_path.iterdir()} == {"loop.py", "study.yaml"}


@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        (
            "dumps(self.state)",
            "dumps({'weight': self.state['weight']})",
            1,
            "save and load do not continue exactly",
        ),
        ("seed(epoch)", "seed()", 1, "two runs with one seed differ"),
        ('in "ab"', 'in {"val": "ab", "test": "a"}[split]', 2, 'evaluate("test") returned no `b.error`'),
        ('"b": 1.0', '"b": float("nan")', 1, "NaN or infinite at the lowest learning rate"),
        ('self.state["weight"]}', "0}", 2, "Δm divides by it"),
    ],
)
def test_finds_what_would_fail_later(tmp_path, old, new, status, message):
    assert message in check(tmp_path, LOOP.replace(old, new), status).stderr


def test_passes_the_built_in_trainer():
    shown = cli("check", "digits", "--set", "methods=[dwa, uw-so]").stdout
    assert "ok: dwa trains" in shown and "ok: single-task" in shown
