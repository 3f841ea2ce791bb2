import pytest

import mtl_search
from tests.support.faults import outcome
from tests.support.searches import bowl_study


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    mtl_search.run(bowl_study(), out=folder, workers=1, quiet=True)
    return outcome(folder)
