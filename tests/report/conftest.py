from functools import cache

import pytest

from tests.support.made_up import write_case
from tests.support.paper_size import write_search


@pytest.fixture(scope="session")
def made_up(tmp_path_factory):
    """From the name of a case to its search folder, which tests only read."""

    @cache
    def folder(name):
        path = tmp_path_factory.mktemp("made-up")
        if name == "nine metrics":
            return write_search(path, "nyuv2-segnet", overrides=["epochs=4", "search.lr=[1e-3, 1e-4]"])
        return write_case(path, name)

    return folder
