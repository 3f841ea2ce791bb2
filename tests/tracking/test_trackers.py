from collections import Counter

import pytest
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

import mtl_search
from mtl_search.store.record import read_record
from mtl_search.tracking.stream import EpochReport
from mtl_search.tracking.tensorboard import EventFiles
from tests.support.faults import driver, kill, wait_for_epochs
from tests.support.searches import BOWL, bowl_study, cli, optuna_trials, wait_until, write_study

WEIGHTED = """
from bowl import Bowl

class Weighted(Bowl):
    def weighting_log(self):
        return {"weights": dict.fromkeys(self.tasks, 0.25)}
"""


def read_back(folder):
    """By TensorBoard's own reader, which keeps a doubled point unless it is told to purge."""
    events = EventMultiplexer(size_guidance={"scalars": 0}, purge_orphaned_data=False)
    events.AddRunsFromDirectory(str(folder / "tensorboard")).Reload()
    runs = {}
    for name, tags in events.Runs().items():
        content = events.SummaryMetadata(name, SESSION_START_INFO_TAG).plugin_data.content
        described = parse_session_start_info_plugin_data(content)
        scalars = {
            tag: [(each.step, each.value) for each in events.Scalars(name, tag)] for tag in tags["scalars"]
        }
        runs[described.group_name] = described.hparams, scalars
    return runs


def assert_shows_the_search(out):
    runs = read_back(out)
    records = read_record(out / "record.db").runs
    assert runs.keys() == records.keys()
    for key, (settings, scalars) in runs.items():
        assert settings["lr"].number_value == records[key].run.lr
        assert all(
            [step for step, _ in each] == list(range(records[key].epochs)) for each in scalars.values()
        )
    for trial in optuna_trials(out)["bowl/uw-so"]:
        assert dict(runs[trial.user_attrs["run"]][1]["val/delta_m"]) == pytest.approx(
            trial.intermediate_values, abs=1e-4
        )
    return runs


@pytest.mark.slow
def test_tensorboard_has_each_point_once_after_a_kill_and_after_new_references(tmp_path):
    (tmp_path / "bowl.py").write_text(BOWL.read_text())
    (tmp_path / "loop.py").write_text(WEIGHTED)
    log, out = tmp_path / "log", tmp_path / "out"
    study = bowl_study(
        tasks=["a", "../b"], options={"log": str(log), "pause": 0.02}, search={"lr": [1e-3, 1e-5]}
    )
    study["problem"]["trainer"] = "loop.py:Weighted"
    with driver(write_study(tmp_path, study), out, "--tensorboard") as process:
        wait_until(lambda: (out / "tensorboard/written.json").exists())
        wait_for_epochs(log, 3, process)
        kill(process, "everyone")
    cli("resume", out, "--tensorboard")
    assert_shows_the_search(out)
    cli("resume", out, "--tensorboard", "--set", "search.lr=[1e-3, 1e-4, 1e-5]")
    _, scalars = next(
        each for each in assert_shows_the_search(out).values() if each[0]["method"].string_value == "ew"
    )
    assert (scalars["weight/a"][0], scalars["loss/../b"][1]) == (
        (0, 0.25),
        (1, 1.0),
    ) and "val/a/error" in scalars


def test_an_open_tensorboard_shows_only_the_new_scores(tmp_path):
    run = mtl_search.RunConfig(method="ew", lr=0.1, weight_decay=0.0, seed=0, epochs=4)
    fixed = {"run": run, "stage": "grid", "hyperparameters": {"lr": 0.1}, "time": 1e9, "split": "val"}

    def reports(epochs, delta_m):
        return [
            EpochReport(**fixed, epoch=epoch, losses={}, weights={}, metrics={}, delta_m=delta_m)
            for epoch in range(epochs)
        ]

    EventFiles(tmp_path).write(reports(2, 99), 0)
    folder = next(tmp_path.rglob("events*")).parent
    library = event_accumulator.EventAccumulator(str(folder)).Reload()
    server = plugin_event_accumulator.EventAccumulator(str(folder)).Reload()
    for delta_m in range(11):
        files = EventFiles(tmp_path)
        files.write(reports(3, delta_m), 0)
        files.write(reports(4, delta_m), 3)
        assert [each.value for each in library.Reload().Scalars("val/delta_m")] == [delta_m] * 4
        shown = server.Reload().Tensors("val/delta_m")
        assert [each.tensor_proto.float_val[0] for each in shown] == [delta_m] * 4
    assert sum(each.stat().st_size > 0 for each in folder.iterdir()) == 1 and server.Tensors(
        SESSION_START_INFO_TAG
    )


def test_on_epoch_gets_each_epoch_once_across_resumes_and_its_errors_do_no_harm(tmp_path, capfd):
    reports = []

    def on_epoch(report):
        reports.append(report)
        raise RuntimeError("the tracker is down")

    for methods in (["ew"], ["ew", "uw-so"]):
        found = mtl_search.run(bowl_study(methods=methods), out=tmp_path, workers=2, on_epoch=on_epoch)
    assert found["finished"] and capfd.readouterr().err.count("RuntimeError: the tracker is down") == 2
    assert list(Counter((each.run.key, each.epoch) for each in reports).values()) == [1] * sum(
        found["epochs"].values()
    )
    best = min(
        each.scalars()["val/delta_m"] for each in reports if each.run.method == "ew" and not each.run.seed
    )
    assert best == found["methods"]["ew"]["val_delta_m"]
