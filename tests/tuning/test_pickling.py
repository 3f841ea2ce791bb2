"""What a function takes along, and when it counts as edited. `cell` runs code as a notebook does."""

import linecache
import pickle
import sys
import threading
import traceback
import uuid
from functools import partial
from pathlib import Path

import pytest

from mtl_search import InputError
from mtl_search.core import pickled
from mtl_search.core.entries import import_entry
from mtl_search.execution.cluster.user_code import gather
from mtl_search.tuning.pickling import write_function
from tests.support.segments import bowl_source

CELL = """
import argparse, dataclasses, functools, logging
import numpy as np, pandas as pd, torch
WIDTH, NAMES, LOG = 4, {"a", "b", "c"}, logging.getLogger("mine")
X = torch.arange(12.0).view(6, 2)
LOADER = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X), batch_size=2, shuffle=True)
FRAME, ARGS, ACT = pd.DataFrame({"x": [1, 2], "y": ["u", "v"]}), argparse.Namespace(depth=2), torch.relu
UNUSED = 1
@dataclasses.dataclass
class Config:
    scale: float = 0.5
class Net(torch.nn.Module):
    def forward(self, x):
        return ACT(x) * Config().scale
@functools.cache
def rows():
    return len(FRAME) + len(LOADER)
def make(offset):
    def train(trial, power=1):
        LOG.debug(NAMES)
        return (Net()(X).sum().item() + WIDTH + rows() + ARGS.depth + offset) ** power / trial
    return train
train = functools.partial(make(10), power=1)
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


def cell(source):
    name = f"<cell {uuid.uuid4().hex}>"
    linecache.cache[name] = (0, None, source.splitlines(keepends=True), name)
    exec(compile(source, name, "exec"), variables := {"__name__": "__main__"})
    return variables


def written(function):
    file = Path(uuid.uuid4().hex, pickled.FILE).absolute()
    write_function(function, "train", file)
    return file


def digests(function):
    return pickled.read_header(written(function)).digests


def test_a_cells_function_comes_back_with_all_that_it_uses_and_its_lines():
    train = cell(CELL)["train"]
    file = written(train)
    linecache.clearcache()
    loaded = import_entry(f"{file}:train", "function")
    assert loaded is not train and loaded(1) == train(1) == 54
    assert pickle.loads(pickle.dumps(loaded.func.__globals__["Net"]())).training
    with pytest.raises(ZeroDivisionError) as raised:
        loaded(0)
    assert "** power / trial" in "".join(traceback.format_exception(raised.value))


def test_running_a_cell_again_or_using_its_objects_is_no_edit():
    first, again = cell(CELL), cell("# A comment.\n\n" + CELL.replace("UNUSED = 1", "UNUSED = 2"))
    before = digests(first["train"])
    first["train"](1), list(first["LOADER"])
    assert digests(first["train"]) == digests(again["train"]) == before


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("+ offset", "- offset", "train"),
        ("10), power=1", "10), power=2", "train"),
        ("make(10)", "make(11)", "offset"),
        ("= 4,", "= 8,", "WIDTH"),
        ("ACT(x) *", "ACT(x) +", "Net"),
        ("0.5", "0.25", "Config"),
        ("len(FRAME) +", "len(FRAME) *", "rows"),
        ("batch_size=2", "batch_size=3", "LOADER"),
        ("arange(12.0)", "ones(12)", "X"),
        ('"v"', '"w"', "FRAME"),
        ("depth=2", "depth=3", "ARGS"),
        ("torch.relu", "torch.tanh", "ACT"),
    ],
)
def test_an_edit_is_found_under_its_name(old, new, name):
    before, after = (digests(cell(source)["train"]) for source in (CELL, CELL.replace(old, new)))
    assert [each for each in before if before[each] != after[each]] == [name]


def test_views_of_one_tensor_are_stored_once():
    train = cell("import torch\nROWS = list(torch.arange(2e4).view(200, -1))\ntrain = lambda trial: ROWS")[
        "train"
    ]
    file = written(train)
    assert file.stat().st_size < 200_000
    assert import_entry(f"{file}:train", "function")(None)[199][-1] == 19_999


def test_what_cannot_be_pickled_is_named():
    source = "import threading\nLOCK = threading.Lock()\ndef step(): LOCK\ndef train(trial): step()"
    with pytest.raises(InputError, match=r"`LOCK` \(lock\) cannot be pickled"):
        written(cell(source)["train"])
    with pytest.raises(InputError, match=r"`guard` \(lock\)"):
        written(partial(print, guard=threading.Lock()))


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        (lambda content: content[:-40], "cannot be read"),
        (lambda content: b"", "cannot be read"),
        (lambda content: content.replace(pickled.PYTHON.encode(), b"3.2", 1), "written by Python 3.2,"),
    ],
)
def test_a_file_that_cannot_be_loaded_says_how_to_mend_it(harm, said):
    file = written(lambda trial: None)
    file.write_bytes(harm(file.read_bytes()))
    with pytest.raises(InputError, match=rf"{said}.*mtl_search\.tune"):
        import_entry(f"{file}:train", "function")


def test_a_dask_worker_gets_the_function_and_the_modules_that_it_imports(tmp_path):
    (tmp_path / "code").mkdir()
    for name, text in {"far_helper": "import far_constant", "far_constant": "N = 7", "unrelated": ""}.items():
        (tmp_path / "code" / f"{name}.py").write_text(text)
    sys.path.append("code")
    file = written(
        cell("def train(trial):\n    import far_helper\n    return far_helper.far_constant.N")["train"]
    )
    code = gather(bowl_source(f"{file}:train", tmp_path))
    assert {Path(name).name for name in code.files} == {pickled.FILE, "far_helper.py", "far_constant.py"}
    file.unlink()
    (tmp_path / "code" / "far_constant.py").write_text("N = 0")
    source = code.install(tmp_path / "copy")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(source.folder)
        assert import_entry(source.entry, "function")(None) == 7
