import json

import pytest

from tests.support.searches import bowl_study, cli, write_study


def test_the_papers_search_beside_the_unpruned_one_and_a_full_grid(tmp_path):
    study = write_study(
        tmp_path, {"name": "n", "problem": {"kind": "nyuv2", "root": "absent"}, "epochs": 400}
    )
    plan = json.loads(cli("plan", study, "--json", "--set", "methods=[uw-so, scalarization]").stdout)
    uw_so, scalarization = 58 * 100 + 12 * 300 + 5 * 400, (5 * 36 + 5) * 400
    assert plan["epochs"] == {"baseline": 3 * 15 * 400, "search": uw_so + scalarization, "final": 10 * 400}
    assert plan["methods"]["uw-so"] == {"epochs": uw_so + 2000, "unpruned": 68 * 400, "full_grid": 305 * 400}
    rows = [line.split() for line in cli("plan", study).stdout.splitlines()]
    assert ["uw-so", "68", "13,400", "27,200", "122,000"] in rows and ["refine", "8", "1,400"] in rows


@pytest.mark.slow
def test_measuring_adds_hours_and_disk(tmp_path):
    study = write_study(tmp_path, bowl_study(options={"pause": 0.01}))
    plan = json.loads(cli("plan", study, "--json", "--measure", "--workers", 4).stdout)
    measured = plan["measured"]
    assert measured["hours"] * 3600 >= sum(plan["epochs"].values()) * 0.01 / 4
    assert measured["hours"] == pytest.approx(measured["worker_hours"] / 4)
    # 23 paused temperatures, 4 final seeds and 3 for each worker.
    assert measured["peak_disk_bytes"] == (23 + 4 + 12) * len('{"epochs_done": 20}')
    assert [path.name for path in tmp_path.iterdir()] == ["study.yaml"]
