"""Made-up trainers whose truth is known."""

import math
from statistics import fmean, stdev

import pytest

from mtl_search.report.tables.text import as_text
from tests.support.scripted import luck, noisy, said, scripted

LINE = {"methods": ["ew"], "options": {"width": 2}, "search": {"lines": {"width": [2, 16, 64]}}}


def wider_is_better(run, *where):
    return noisy(run, *where) * {2: 10, 16: 1, 64: 2}[run.options.get("width", 2)]


def text(results):
    return " ".join(as_text(results).split())


def test_baselines_get_every_line_so_that_its_gain_is_not_the_methods():
    found = scripted(wider_is_better, **LINE)
    assert abs(found["methods"]["ew"]["test_delta_m"]["mean"]) < 3
    assert found["baseline"]["best"]["a"]["width"] == 16 and found["findings"] == []
    unfair = scripted(wider_is_better, baseline_lines=False, **LINE)
    assert unfair["methods"]["ew"]["test_delta_m"]["mean"] < -80
    assert "tuned over width and the baselines are not" in said(unfair, "untuned-baseline")


def test_the_reference_is_a_mean_over_as_many_seeds_and_its_noise_is_shown():
    def metric(run, epoch, split, task, name):
        return 1 + run.seed / 10 if run.task else noisy(run, epoch, split, task, name)

    found, values = scripted(metric, final_seeds=3), [1.1, 1.2, 1.3]
    assert found["baseline"]["test"]["a"]["error"] == pytest.approx(fmean(values))
    assert found["baseline"]["test_delta_m"]["std"] == pytest.approx(100 * stdev(values) / fmean(values))
    assert "single-task 0 ± 8.33" in text(found) and "uncertain by about ± 4.81" in text(found)
    assert "Each reference is one run" in text(scripted(metric, baseline_seeds=0))


def test_validation_chooses_and_test_only_reports():
    def metric(run, epoch, split, *column):
        is_lucky = run.method == ("dwa" if split == "test" else "ew" if run.seed else "uw")
        return noisy(run, epoch, split, *column) - 0.2 * is_lucky

    found = scripted(metric, methods=["ew", "dwa", "uw"])
    assert (found["comparison"]["ranking"][0], found["comparison"]["choice"]) == ("dwa", "ew")
    assert "What to use: ew" in text(found)


def test_a_baseline_does_not_take_an_error_of_zero_for_an_endless_gain():
    def metric(run, epoch, split, task, name):
        return 0.05 * noisy(run, epoch, split, task, name) if epoch else float(name == "misses")

    found = scripted(metric, metrics={task: {"false_alarms": "min", "misses": "min"} for task in "ab"})
    assert found["baseline"]["val"]["a"] == pytest.approx({"false_alarms": 0.05, "misses": 0.05}, rel=0.1)
    assert said(found, "zero-reference") == ""


def test_says_so_where_the_epoch_with_an_error_of_zero_was_better_in_all():
    def metric(run, epoch, split, task, name):
        return 0.05 * noisy(run, epoch, split, task, name) if epoch else 0.01 * (name == "misses")

    found = scripted(metric, metrics={task: {"false_alarms": "min", "misses": "min"} for task in "ab"})
    assert "its false_alarms is 0" in said(found, "zero-reference")


def test_the_survivors_of_a_method_claim_no_lead_and_are_not_chosen():
    found = scripted(
        lambda run, *where: noisy(run, *where) - 0.2 * (run.method == "uw-o"),
        loss=lambda run, *_: math.nan if run.method == "uw-o" and run.seed % 2 else 1.0,
        methods=["ew", "uw-o"],
        final_seeds=5,
    )
    assert (found["comparison"]["exceeds_seed_noise"], found["comparison"]["choice"]) == (None, "ew")
    assert "uw-o: 2 of 5" in text(found) and "3 of 5 final seeds have no test score" in said(
        found, "lost-seeds"
    )


def test_scores_that_chose_their_own_settings_are_called_optimistic():
    found = scripted(lambda run, *where: 1 + 0.02 * luck(run, *where), final_seeds=0)
    assert "the more so with more candidates: uw-so had" in said(found, "unequal-candidates")
    assert "they are optimistic" in text(scripted(final_seeds=0, methods=["ew"]))


def test_a_metric_with_a_tiny_reference_is_named():
    def metric(run, epoch, split, task, name):
        return noisy(run, epoch, split, task, name) * (1 if task == "a" else 7e-7 if run.task else 1e-3)

    found = said(scripted(metric), "deciding-metric")
    assert "b.error decides Δm: its single-task reference is " in found and "e-07" in found
