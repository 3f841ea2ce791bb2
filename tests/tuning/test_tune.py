import json
import pickle
import runpy
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import mtl_search
from mtl_search import InputError, Interrupted
from mtl_search.analysis.reading import read_search
from mtl_search.analysis.results import timed_results
from mtl_search.core.entries import import_entry
from mtl_search.export import export_winner, winning_recipe
from mtl_search.store.folder import SearchFolder
from mtl_search.tuning import call
from mtl_search.tuning.shown import ShownResults
from tests.support.paper_size import write_search
from tests.support.searches import bowl_study, cli

METRICS = {"a": {"mae": "min"}, "b": {"mae": "min"}}
SCRIPT = f"""
import layers, torch, mtl_search
from pathlib import Path

with open("top-level.log", "a") as log:
    log.write("ran ")
X = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
TASKS = {{"a", "b"}}

class Net(torch.nn.Sequential):
    def errors(self, x):
        return dict(zip(sorted(TASKS), (self(x) - x[:, :2]).abs().mean(0)))

def train(trial):
    heads = int(Path("heads.txt").read_text())
    model = Net(torch.nn.Linear(3, layers.WIDTH), torch.nn.Linear(layers.WIDTH, heads))
    optimizer = torch.optim.AdamW(model.parameters(), lr=trial.lr, weight_decay=trial.weight_decay)
    for epoch in trial.epochs(model, optimizer):
        optimizer.zero_grad()
        trial.weigh(model.errors(X[:30])).backward()
        optimizer.step()
        trial.report({{task: {{"mae": error.item()}} for task, error in model.errors(X[30:]).items()}})

print(mtl_search.tune(train, metrics={METRICS}, epochs=3, budget=3, methods=["ew", "uw-so"], workers=1))
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


def tune(train=lambda trial: None, **keywords):
    return mtl_search.tune(train, **{"metrics": METRICS, "epochs": 3, "budget": 3, "workers": 1, **keywords})


@pytest.mark.slow
def test_a_script_without_a_guard_from_its_first_run_to_a_moved_folder(capfd):
    Path("code").mkdir()
    Path("heads.txt").write_text("2")
    Path("code/layers.py").write_text("WIDTH = 4")
    (script := Path("code/script.py")).write_text(SCRIPT)
    first = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert first.returncode == 0, first.stderr
    assert "val Δm" in first.stdout and "runs done" in first.stderr
    assert Path("top-level.log").read_text() == "ran "
    before = mtl_search.results("runs/train")

    sys.path.insert(0, str(script.parent.absolute()))
    Path("code/layers.py").write_text("WIDTH = 4  # edited")
    script.write_text(
        "# A comment.\n" + SCRIPT.replace("[:30]", "[:29]").replace("print(mtl", "found = (mtl")
    )
    assert runpy.run_path(str(script), run_name="__main__")["found"] == before
    assert "your code has changed since this search last ran (layers.py, train)" in capfd.readouterr().err

    (kept,) = Path("runs/train/function").iterdir()
    with pytest.raises(InputError, match=r"function\.pkl:train.* -> .*function\.pkl:lambda"):
        tune(out="runs/train", name="train")

    def train(trial): ...

    with pytest.warns(UserWarning, match="your code has changed"), pytest.raises(InputError, match="epochs"):
        tune(train, epochs=4, quiet=True)
    assert list(Path("runs/train/function").iterdir()) == [kept]

    moved = Path(shutil.move("runs/train", "elsewhere"))
    resumed = cli("resume", ".", "--set", "search.budget=5", "--workers", 1, cwd=moved)
    after = mtl_search.results(moved)
    assert "has changed" not in resumed.stderr and not after["failed"]
    assert sum(after["epochs"].values()) > sum(before["epochs"].values())
    assert winning_recipe(moved, "cpu").run.method == after["comparison"]["choice"]
    assert export_winner(SearchFolder(moved))[0].startswith("elsewhere/winner.pt: ")


@pytest.fixture
def started(monkeypatch):
    """Stops each call where the search would begin, and keeps what that was given."""
    seen = {}

    def run(study, out, **flags):
        function = import_entry(study["problem"]["function"], "function")
        seen.update(study=study, out=out, flags=flags, function=function)
        raise Interrupted("Interrupted by SIGINT.")

    monkeypatch.setattr(call, "run", run)
    return seen


def test_keywords_find_their_sections(started):
    start, lines = {"lr": 0.1, "weight_decay": 0}, {"width": [2, 4]}
    with pytest.raises(Interrupted, match="Calling `tune` again"):
        tune(start=start, options={"width": 2}, search={"lines": lines}, seed=7, name="my net", max_time="1h")
    study = started["study"]
    assert study["search"] == {"strategy": "portfolio", "budget": 3, "start": start, "lines": lines}
    assert (study["seed"], study["problem"]["options"]) == (7, {"width": 2})
    assert (started["out"], started["flags"]) == (Path("runs/my-net"), {"workers": 1, "max_time": "1h"})


def test_a_module_that_tunes_as_it_is_imported_is_not_imported_again(started):
    source = "import mtl_search\ndef train(trial): return 5\n"
    source += f"mtl_search.tune(train, metrics={METRICS}, epochs=3, budget=3)"
    Path("tunes_at_once.py").write_text(source)
    sys.path.insert(0, str(Path.cwd()))
    with pytest.raises(Interrupted):
        import tunes_at_once  # noqa: F401
    assert started["function"](None) == 5 and started["function"].__globals__.get("mtl_search") is None
    with pytest.raises(InputError, match="calls `tune` at its top level"):
        tune("tunes_at_once.py:train")


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"metods": ["ew"]}, "unknown keyword `metods`. Did you mean `methods`"),
        ({"worker": 2}, "Did you mean `workers`"),
        ({"search": {"budget": 4}}, "`budget` is given twice"),
        ({"search": "fast"}, "expected a dict"),
        ({"epochs": 0}, "epochs: should be"),
        ({"train": 3}, "expected a function"),
        ({"train": "absent.py:train"}, "does not exist"),
        ({"train": lambda trial, lock=threading.Lock(): None}, "cannot be pickled"),  # noqa: B008
        ({"loss_scales": {"c": 2}}, "the problem has no `c`"),
    ],
)
def test_bad_arguments_leave_nothing_behind(keywords, said):
    with pytest.raises(InputError, match=said):
        tune(**keywords)
    assert not list(Path().iterdir())


def test_results_are_a_dict_that_displays_as_the_table(tmp_path):
    folder = write_search(tmp_path / "search", bowl_study(tasks=("<b>a", "b"), name="<script>"))
    shown, plain = ShownResults(timed_results(read_search(folder)[1])), mtl_search.results(folder.path)
    assert shown == plain == pickle.loads(pickle.dumps(shown)) and json.dumps(shown) == json.dumps(plain)
    assert str(shown) == repr(shown) and "\n#  method" in repr(shown)
    page = shown._repr_html_()
    assert "<td>uw-so</td>" in page and "&lt;b&gt;a" in page and "<b>" not in page and "<script>" not in page


def test_the_readmes_first_program_runs(capsys):
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    program = readme.partition("```python\n")[2].partition("```")[0]
    exec(program.replace("epochs=200, budget=12", "epochs=3, budget=4, workers=1"), {"__name__": "__main__"})
    assert (
        "What to use:" in capsys.readouterr().out and mtl_search.results("runs/train")["budget"]["runs"] == 4
    )
