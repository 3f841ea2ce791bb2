"""A user's trainer may pickle its method whole, and its checkpoints must outlive an upgrade."""

import shutil
import sys
from pathlib import Path

import torch

from tests.support import methods
from tests.support.releases import run_release


def test_a_pickled_method_goes_on_as_it_would_have(tmp_path, monkeypatch):
    shutil.copy(methods.__file__, tmp_path)
    run_release("5cf6514", Path(__file__).with_name("pickled_loops.py"), tmp_path)
    monkeypatch.setitem(sys.modules, "methods", methods)
    names = [file.stem.removesuffix("-later") for file in tmp_path.glob("*-later.pt")]
    assert len(names) == 25
    for name in names:
        loop = torch.load(tmp_path / f"{name}.pt", weights_only=False)
        assert loop.train(range(3, 6)).weights.equal(torch.load(tmp_path / f"{name}-later.pt")), name
