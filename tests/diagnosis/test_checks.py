import csv
import io
import math
from dataclasses import replace

import pytest

from mtl_search.report.tables.latex import as_latex
from mtl_search.report.tables.markdown import as_markdown
from mtl_search.report.tables.spreadsheet import as_csv
from mtl_search.report.tables.text import as_text
from tests.support.scripted import luck, noisy, said, scripted
from tests.support.searches import bowl_study, cli, faults_found, write_study

GRIDS = {"lr": [1e-2, 1e-3, 1e-4], "weight_decay": [0, 1e-6, 1e-2]}


@pytest.mark.slow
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


def falling(run, epoch, task):
    return 1 / (epoch + 1)


def along(curve, name, direction, test=None):
    """The codes where one metric follows a curve as its loss falls, and is perhaps another on test."""

    def metric(run, epoch, split, *column):
        value = test if split == "test" and test is not None else curve[epoch]
        return value * (1 + luck(run, epoch, split, *column) / 1000)

    return faults_found(scripted(metric, loss=falling, metrics={task: {name: direction} for task in "ab"}))


@pytest.mark.parametrize(
    ("curve", "name", "direction"),
    [
        ([0.6, 0.8, 0.9, 0.93], "quality", "min"),
        ([60, 80, 90, 93], "quality", "min"),
        ([-2, -1, -0.6, -0.5], "quality", "min"),
        ([9, 6, 5, 4], "score", "max"),
        ([20, 21, 22, 22], "val/psnr", "min"),
        ([0.50, 0.52, 0.53, 0.53], "top1Accuracy", "min"),
        ([1.0, 0.97, 0.95, 0.96], "RMSE", "max"),
    ],
)
def test_a_metric_in_the_wrong_direction_is_named_by_its_values_or_its_name(curve, name, direction):
    assert along(curve, name, direction) == {"metric-direction"}
    assert along(curve, name, "max" if direction == "min" else "min") == set()


@pytest.mark.parametrize(
    ("curve", "name", "direction"),
    [
        ([0.7, 1.2, 2, 3], "cost", "min"),
        ([0.1, 0.14, 0.18, 0.2], "misses", "min"),
        ([0.8, 0.9, 0.95, 0.98], "mae", "min"),
        ([0.9, 0.85, 0.82, 0.8], "hits", "max"),
        ([0.05, 0.02, -0.1, -0.3], "fit", "max"),
        ([0.04, 0.03, 0.02, 0.01], "r2", "max"),
        ([-1, -1.2, -1.5, -2], "neg_mse", "max"),
    ],
)
def test_overfitting_from_the_first_epoch_is_no_wrong_direction(curve, name, direction):
    assert along(curve, name, direction) == set()


@pytest.mark.parametrize(
    ("curve", "test", "direction", "disagree"),
    [
        ([0.5, 0.8, 0.9, 0.95], 0.1, "max", True),
        ([50, 80, 90, 95], 10, "max", True),
        ([0.5, 0.8, 0.9, 0.95], 94, "max", True),
        ([0.5, 0.8, 0.9, 0.95], -40, "max", True),
        ([0.5, 0.3, 0.2, 0.1], 0.9, "min", True),
        ([101, 100, 99, 98], 1, "min", True),
        ([90, 30, 20, 10], 0.2, "min", True),
        ([0.5, 0.8, 0.9, 1.0], 0.625, "max", False),
        ([0.1, 0.4, 0.6, 0.7], 0.1, "max", False),
        ([0.001, 0.001, 0.002, 0.002], 0.05, "max", False),
        ([0.003, 0.003, 0.002, 0.002], 0.05, "min", False),
        ([3, 2, 1, 0.5], 2, "min", False),
        ([900, 90, 9, 0.2], 3, "min", False),
    ],
)
def test_scores_tell_splits_that_disagree_from_a_small_one_and_from_values_near_0(
    curve, test, direction, disagree
):
    assert along(curve, "m", direction, test) == ({"splits-disagree"} if disagree else set())


@pytest.mark.parametrize(
    ("method", "loss", "words"),
    [("ew", 1, "of a or b is not"), ("gls", 1, "of a or b, or what gls made of it, is"), ("gls", -1, None)],
)
def test_a_gradient_of_no_known_task_may_be_the_methods_doing(method, loss, words):
    found = scripted(
        loss=lambda run, epoch, task: math.nan if epoch and not run.task else loss,
        batches=lambda run, epoch: {"nan_gradient": {"a": 1, "b": 1}} if epoch and not run.task else None,
        methods=[method],
    )
    assert words in said(found, "nan-gradient") if words else not said(found, "nan-gradient")
    assert "learning rates" not in said(found, "no-winner")


def test_a_method_that_overflows_at_a_high_rate_alone_has_simply_diverged():
    def is_lost(run):
        return run.method == "uw" and run.lr == 1e-2

    found = scripted(
        loss=lambda run, *_: math.nan if is_lost(run) else 1.0,
        batches=lambda run, _: {"nan_gradient": {"a": 1, "b": 1}} if is_lost(run) else None,
        methods=["uw"],
        search=GRIDS,
    )
    assert not said(found, "nan-gradient") and "try lower learning rates" in said(found, "diverged")


def test_every_format_carries_a_finding_in_its_visible_text():
    found = scripted(loss=negative, methods=["ew", "uw-o"])
    latex = "\n".join(line for line in as_latex(found).splitlines() if not line.startswith("%"))
    cell = next(csv.DictReader(io.StringIO(as_csv(found))))["warnings"]
    for shown in (as_text(found), as_markdown(found), latex, cell):
        assert "The loss of a is negative" in " ".join(shown.split()) and "negative-loss" in shown


@pytest.mark.slow
def test_check_and_the_first_minutes_of_a_search_say_what_they_can(tmp_path):
    # This trainer takes no notice of the method, and of the seed only on test.
    study = write_study(tmp_path, bowl_study(methods=["ew", "uw"], options={"pause": 0.02}))
    assert "warning: The runs of ew, uw have the same losses" in cli("check", study).stdout
    progress = cli("run", study, "--out", tmp_path / "out", "--workers", 1).stderr
    assert progress.index("[identical-runs]") < progress.index("all stages done")
