"""Cards that break, recover or run out of memory. No result may change."""

import shutil
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

import mtl_search
from mtl_search.analysis.reading import read_search
from mtl_search.diagnosis import winner_in_doubt
from mtl_search.execution import devices
from mtl_search.execution.driver import health
from mtl_search.execution.executor import Worker
from mtl_search.execution.local import executor as local
from mtl_search.execution.messages import Crashed
from mtl_search.report.progress import Progress
from mtl_search.store.folder import SearchFolder
from mtl_search.store.record import read_record, read_stints
from tests.support.dask_cluster import Said
from tests.support.faults import outcome
from tests.support.searches import BOWL, bowl_study, wait_until, write_study
from tests.support.segments import bowl_source, poll_until, segment, train


@pytest.fixture
def search(tmp_path, monkeypatch):
    """Runs on this many cards, and returns the outcome."""
    monkeypatch.setattr(health, "FIRST_BACKOFF_SECONDS", 0.05)

    def run(cards, *faults, workers=None, retries=2, pause=0.0):
        monkeypatch.setattr(devices, "visible_cards", lambda: list(map(str, range(cards))))
        study = bowl_study(options={"faults": faults, "pause": pause}, execution={"retries": retries})
        mtl_search.run(write_study(tmp_path, study), out=tmp_path / "out", workers=workers, max_time=180)
        return outcome(tmp_path / "out")

    return run


def on_card(card, do="break", **fault):
    return {"do": do, "env": {"CUDA_VISIBLE_DEVICES": str(card)}, **fault}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cards", "faults", "retries"),
    [
        (3, [on_card(0, call="init")], 2),
        (4, [on_card(0), on_card(1, "die"), on_card(2, call="save")], 2),
        (2, [on_card(1)], 0),
        (4, [on_card(card, epoch=3) for card in range(3)], 2),
    ],
    ids=["one of three", "three of four", "with no retries", "only once they are hot"],
)
def test_broken_cards_are_retired(search, undisturbed, capfd, cards, faults, retries):
    assert search(cards, *faults, retries=retries, pause=0.005) == undisturbed
    said = capfd.readouterr().err
    broken = {int(fault["env"]["CUDA_VISIBLE_DEVICES"]) for fault in faults}
    retired = {card for card in range(cards) if f"(cuda:{card}) is retired" in said}
    assert retired and retired <= broken


@pytest.mark.slow
def test_a_card_that_has_recovered_comes_back(search, undisturbed, tmp_path, monkeypatch):
    broken, gate = tmp_path / "broken", tmp_path / "gate"
    broken.touch()
    gate.touch()
    # It is mended once it has been retired, and the other card cannot finish the search before it is back.
    steps = {"worker 1 (cuda:1) is retired": broken, "worker 1 (cuda:1) trains again": gate}

    def hear(_, message):
        for words, marker in steps.items():
            if words in message:
                marker.unlink()

    monkeypatch.setattr(Progress, "warn", hear)
    monkeypatch.setattr(Progress, "note", hear)
    wait = on_card(0, "wait", when={"method": "uw-so"}, marker=str(gate))
    assert search(2, wait, on_card(1, marker=str(broken)), pause=0.005) == undisturbed
    assert not broken.exists() and not gate.exists()
    assert not list((tmp_path / "out").glob("checkpoints/check-*"))


@pytest.mark.slow
def test_the_only_card_breaking_stops_the_search_and_fails_no_run(search, undisturbed, tmp_path):
    armed, broken = tmp_path / "armed", tmp_path / "broken"
    armed.touch()
    faults = [
        {"do": "break", "marker": str(broken)},
        {"do": "wait", "when": {"temperature": 15}, "marker": str(armed)},
    ]

    def break_it_midway():
        record = tmp_path / "out" / "record.db"
        wait_until(lambda: any(each.run.temperature == 15 for each in read_record(record).runs.values()))
        armed.rename(broken)

    threading.Thread(target=break_it_midway).start()
    with pytest.raises(mtl_search.SearchError, match=r"(?s)no worker can train any more.*ECC error"):
        search(1, *faults)
    assert mtl_search.results(tmp_path / "out")["failed"] == []
    # Nor does a resume on the same card.
    with pytest.raises(mtl_search.SearchError, match="no worker can train any more"):
        search(1, *faults)
    broken.unlink()
    assert search(1, *faults) == undisturbed


@pytest.mark.slow
def test_out_of_memory_on_a_shared_card_means_fewer_workers(search, undisturbed, capfd):
    assert search(1, {"do": "fill-the-card"}, workers=3, retries=0, pause=0.01) == undisturbed
    said = capfd.readouterr().err
    assert "which 3 workers shared" in said and "which 2 workers shared" in said


def test_a_worker_that_made_room_is_back_once_its_neighbour_is_retired():
    first, second = Worker("first", device="0"), Worker("second", device="0")
    pauses = []
    executor = SimpleNamespace(workers=lambda: [first, second], suspend=lambda *pause: pauses.append(pause))
    workers = health.Health(executor, Said())
    assert workers.scale_down(first, since=0.0)
    workers.scale_up(everywhere=False)
    assert workers.in_service() == [second]
    workers.failed_a_check(second, Crashed("check", "broken"))
    workers.scale_up(everywhere=False)
    assert workers.in_service() == [first]
    assert pauses == [(first, health.SCALE_DOWN_SECONDS), (first, 0)]


def test_a_card_on_which_the_problem_no_longer_loads_does_not_stop_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(local, "_DEATHS_IN_A_ROW_WHILE_LOADING", 0)
    shutil.copy(BOWL, tmp_path)
    (tmp_path / "loop.py").write_text(
        "import os\nfrom bowl import Bowl\nassert not os.path.exists('broken'), 'ECC'"
    )
    said, placements = Said(), devices.place_workers("cpu", 2, None)
    with closing(
        local.LocalExecutor(bowl_source("loop:Bowl", tmp_path), placements, None, said.warn)
    ) as executor:
        wait_until(executor.describe)
        poll_until(executor, lambda _: len(executor.free_workers()) == 2)
        (tmp_path / "broken").touch()
        first, second = executor.workers()
        executor.suspend(first, 0)
        poll_until(executor, lambda _: "worker 0 (cpu) cannot load the problem" in said)
        assert executor.workers() == [second]
        assert len(train(executor, segment(tmp_path))[-1].history) == 8
        executor.suspend(second, 0)
        with pytest.raises(mtl_search.SearchError, match="AssertionError: ECC"):
            poll_until(executor, len)


@pytest.mark.slow
def test_a_card_that_turns_out_unsuitable_is_set_aside_unless_it_is_the_last(
    tmp_path, monkeypatch, undisturbed, capfd
):
    study = bowl_study(options={"pause": 0.002}, execution={"retries": 0})
    study["problem"]["trainer"] = f"{BOWL}:on_a_suitable_card"
    monkeypatch.setattr(devices, "visible_cards", lambda: ["t4"])
    with pytest.raises(mtl_search.InputError, match="Tesla T4 lacks"):
        mtl_search.run(study, out=tmp_path / "out")
    monkeypatch.setattr(devices, "visible_cards", lambda: ["t4", "good"])
    mtl_search.run(study, out=tmp_path / "out")
    assert outcome(tmp_path / "out") == undisturbed
    assert capfd.readouterr().err.count("worker 0 (cuda:0) is set aside: Tesla T4") == 1


@pytest.mark.slow
def test_a_run_that_fits_on_no_card_fails_and_that_is_said(search, tmp_path):
    found, _ = search(1, {"do": "out-of-memory", "when": {"lr": 1e-4, "temperature": 15}}, workers=2)
    assert [(run["lr"], run["temperature"]) for run in found["failed"]] == [(1e-4, 15)]
    assert len({stint.worker for stint in read_stints(tmp_path / "out" / "record.db")}) == 2
    (finding,) = winner_in_doubt.check(read_search(SearchFolder(tmp_path / "out"))[1])
    assert "may have changed the winner of uw-so: 1 candidate crashed" in str(finding)


def test_a_failed_fresh_seed_puts_no_winner_in_doubt(search, tmp_path):
    found, _ = search(1, {"do": "raise", "when": {"method": "ew", "seed": 2}})
    assert len(found["failed"]) == 1
    assert not list(winner_in_doubt.check(read_search(SearchFolder(tmp_path / "out"))[1]))
