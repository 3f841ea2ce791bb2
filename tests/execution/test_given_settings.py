import pytest

from mtl_search import InputError, api

SETTINGS = {"lr": 1e-3, "weight_decay": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"strategy": "given", "given": {"famo": {**SETTINGS, "gamma": "1e-4"}}}, "`gamma` is text"),
        ({"strategy": "portfolio", "start": {"method": "famo", "gamma": -1}}, "`gamma` must be finite"),
    ],
)
def test_a_setting_that_the_method_refuses_stops_the_search_before_it_trains(tmp_path, search, message):
    study = {"name": "given", "problem": "digits", "epochs": 2, "methods": ["famo"], "search": search}
    epochs = []
    with pytest.raises(InputError, match=message):
        api.run(study, tmp_path / "search", workers=1, devices="cpu", quiet=True, on_epoch=epochs.append)
    assert epochs == []
