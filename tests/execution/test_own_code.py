"""How a worker finds the user's code, and what it keeps of a finished run."""

import shutil
from contextlib import closing

import pytest

from mtl_search.execution.cluster.user_code import gather
from mtl_search.execution.devices import place_workers
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.messages import Ended
from tests.support.searches import BOWL
from tests.support.segments import bowl_source, segment, train


def trains(source, folder, seeds=(0,)):
    with closing(LocalExecutor(source, place_workers("cpu", 1, None), None)) as executor:
        endings = [train(executor, segment(folder, seed=seed))[-1] for seed in seeds]
    assert [type(each) for each in endings] == [Ended] * len(seeds), endings


@pytest.mark.parametrize(
    ("line", "init"),
    [
        ("from proj.parts.base import Bowl", "from proj.parts.loop import Bowl"),
        ("from .base import Bowl", ""),
        ("from ..parts.base import Bowl", None),
        ("from proj.parts.base import Bowl", None),
        ("from base import Bowl", "raise RuntimeError('a neighbour alone needs no package')"),
    ],
)
def test_an_entry_in_a_package_imports_it_here_and_on_a_machine_without_the_files(tmp_path, line, init):
    study, parts = tmp_path / "study", tmp_path / "study/proj/parts"
    parts.mkdir(parents=True)
    shutil.copy(BOWL, parts / "base.py")
    (parts / "loop.py").write_text(line)
    if init is not None:
        (parts / "__init__.py").touch()
        (parts.parent / "__init__.py").write_text(init)
    source = bowl_source(f"{parts}/loop.py:Bowl", study)
    trains(source, tmp_path / "here")
    code = gather(source)
    shutil.rmtree(study)
    trains(code.install(tmp_path / "copy"), tmp_path / "there")


CYCLE = """
import weakref
from bowl import Bowl

alive = weakref.WeakSet()

class Cyclic(Bowl):
    def __init__(self, run, device):
        assert not alive, "the last run is still in memory"
        super().__init__(run, device)
        self.callbacks = [self.evaluate]
        alive.add(self)
"""


def test_a_finished_run_in_a_reference_cycle_is_freed(tmp_path):
    shutil.copy(BOWL, tmp_path)
    (tmp_path / "loop.py").write_text("import gc; gc.disable()" + CYCLE)
    trains(bowl_source(f"{tmp_path}/loop.py:Cyclic", tmp_path), tmp_path, seeds=(0, 1))
