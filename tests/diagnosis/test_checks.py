import csv
import io
import math
from dataclasses import replace

import pytest

from mtl_search.report.tables.latex import as_latex
from mtl_search.report.tables.markdown import as_markdown
from mtl_search.report.tables.spreadsheet import as_csv
from mtl_search.report.tables.text import as_text
from tests.support.scripted import noisy, said, scripted
from tests.support.searches import bowl_study, cli, faults_found, write_study

GRIDS = {"lr": [1e-2, 1e-3, 1e-4], "weight_decay": [0, 1e-6, 1e-2]}


@pytest.mark.parametrize(("strategy", "found"), [("paper", {"close-cut"}), ("fast", set())])
def test_noise_alone_is_no_fault_of_any_method_though_it_makes_a_cut_close(strategy, found):
    assert faults_found(scripted(methods="all", epochs=8, search={**GRIDS, "strategy": strategy})) == found


def negative(run, epoch, task):
    return math.nan if run.method == "gls" else -0.5 if task == "a" else 1.0


def test_a_negative_loss_is_named_with_the_methods_that_mind():
    found = scripted(loss=negative, methods=["ew", "gls", "uw-o"])
    assert "The loss of a is negative, down to -0.5" in said(found, "negative-loss")
    assert "needed by gls, uw-o," in said(found, "negative-loss")
    assert "needs positive losses" in said(found, "no-winner") and "learning rates" not in said(
        found, "no-winner"
    )
    assert faults_found(scripted(loss=negative, methods=["ew", "rlw"])) == set()


@pytest.mark.parametrize(
    ("kind", "code"),
    [("negative", "negative-loss"), ("unlabelled", "unlabelled-batch"), ("near_zero", "near-zero-loss")],
)
def test_what_only_single_batches_show_is_named_by_task(kind, code):
    found = scripted(batches=lambda run, epoch: {kind: {"b": 0.25 / (epoch + 1)}})
    assert faults_found(found) == {code} and "loss of b " in said(found, code) and "25%" in said(found, code)


@pytest.mark.parametrize("missing", [{0}, {0, 1, 2}, {3}])
@pytest.mark.parametrize("protocol", ["tuned", "fixed"])
def test_an_epoch_with_a_nan_metric_cannot_be_the_best_and_the_run_goes_on(missing, protocol):
    def metric(run, epoch, split, task, name):
        is_missing = task == "b" and epoch in missing
        return (
            math.nan
            if is_missing
            else noisy(run, epoch, split, task, name) + 1 / (epoch + 1) + abs((run.temperature or 20) - 20)
        )

    found = scripted(metric, protocol=protocol)
    assert found["diverged"] == [] and found["methods"]["uw-so"]["best"]["temperature"] == 20
    assert {seed["best_epoch"] for seed in found["methods"]["ew"]["seeds"]} == {max({0, 1, 2, 3} - missing)}
    assert "b.error is not finite in some epochs" in said(found, "nan-metric")


def test_metrics_that_stay_nan_are_divergence():
    found = scripted(
        lambda run, epoch, *rest: math.nan if run.method == "ew" and epoch > 1 else noisy(run, epoch, *rest)
    )
    assert found["methods"]["ew"]["best"] is None
    assert found["diverged"][0]["first"] == {
        "losses": [],
        "metrics": ["a.error", "b.error"],
        "epoch": 2,
        "step": None,
    }


def test_a_diverged_run_says_which_loss_went_first_and_when():
    def is_lost(run, epoch):
        return run.lr == 1e-2 and epoch == 2 and run.task is None

    found = scripted(
        loss=lambda run, epoch, task: math.nan if is_lost(run, epoch) else 1.0,
        batches=lambda run, epoch: {"first_nan": {"a": 8, "b": 7}} if is_lost(run, epoch) else None,
        search=GRIDS,
    )
    assert "(the loss of b not finite from epoch 2, step 7)" in said(found, "diverged")
    assert "try lower learning rates" in said(found, "diverged")


def test_one_loss_that_is_nan_from_the_start_is_not_blamed_on_the_learning_rate():
    found = scripted(loss=lambda run, epoch, task: math.nan if task == "b" else 1.0, search=GRIDS)
    assert "batches with no label" in said(found, "no-winner") and "Try lower" not in said(found, "no-winner")


@pytest.mark.parametrize(
    ("ignored", "message"),
    [
        ({"lr": 1}, "differ in lr"),
        ({"weight_decay": 0}, "differ in weight_decay"),
        ({"seed": 0}, "differ in seed"),
        ({"temperature": None}, "differ in uw-so's temperature"),
        ({"temperature": None, "method": "ew"}, "The runs of ew, uw-so have the same"),
    ],
)
def test_a_setting_that_the_trainer_ignores_is_named(ignored, message):
    found = scripted(lambda run, *where: noisy(replace(run, **ignored), *where), search=GRIDS)
    assert message in said(found, "identical-runs")
    assert len([each for each in found["findings"] if each["code"] == "identical-runs"]) == len(ignored)


def test_decays_that_round_alike_and_a_declared_warm_up_are_no_fault():
    def metric(run, epoch, *rest):
        run = replace(run, weight_decay=run.weight_decay * (run.weight_decay > 1e-6))
        return noisy(replace(run, method="ew") if epoch < 2 else run, epoch, *rest)

    assert faults_found(scripted(metric, methods=["ew", "dwa"], search=GRIDS)) == set()


def test_a_warm_up_that_takes_the_whole_run_is_named_and_the_trainer_is_not_blamed():
    found = scripted(lambda run, *where: noisy(replace(run, params={}), *where), methods=["stch"], epochs=5)
    assert faults_found(found) == {"endless-warm-up"}


def test_every_format_carries_a_finding_in_its_visible_text():
    found = scripted(loss=negative, methods=["ew", "uw-o"])
    latex = "\n".join(line for line in as_latex(found).splitlines() if not line.startswith("%"))
    cell = next(csv.DictReader(io.StringIO(as_csv(found))))["warnings"]
    for shown in (as_text(found), as_markdown(found), latex, cell):
        assert "The loss of a is negative" in " ".join(shown.split()) and "negative-loss" in shown


def test_check_and_the_first_minutes_of_a_search_say_what_they_can(tmp_path):
    # This trainer takes no notice of the method, and of the seed only on test.
    study = write_study(tmp_path, bowl_study(methods=["ew", "uw"], options={"pause": 0.02}))
    assert "warning: The runs of ew, uw have the same losses" in cli("check", study).stdout
    progress = cli("run", study, "--out", tmp_path / "out", "--workers", 1).stderr
    assert progress.index("[identical-runs]") < progress.index("all stages done")
