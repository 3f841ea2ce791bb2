"""Faults that only the loaded problem, or its single batches, can show."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from sklearn import metrics
from torch import nn
from torch.nn.functional import cross_entropy, l1_loss, mse_loss
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, OneCycleLR, StepLR
from torch.utils.data import Subset, random_split

from mtl_search import InputError
from mtl_search.core.evidence import Evidence
from mtl_search.diagnosis.checks import early_findings, refuse_wrong_numbers
from mtl_search.diagnosis.observed import Observed
from mtl_search.probes.factory import ProbedHost
from mtl_search.probes.samples import shared_samples
from mtl_search.spec.loading import load_study
from mtl_search.training import Task, TensorSource
from mtl_search.training.data.splits import Splits
from mtl_search.training.problem import Guarantees
from tests.support.scripted import noisy, said, scripted
from tests.support.searches import bowl_study
from tests.support.toy_problem import (
    KIND,
    SIZE,
    Items,
    Net,
    accuracy,
    assert_resumes_exactly,
    probed,
    samples,
    toy_host,
    toy_problem,
    toy_run,
)


def observed(host, lines=None):
    study = load_study(bowl_study()).study
    return Observed(study, study.scoring({}), probed(host, lines=lines or {}))


def found(host, lines=None):
    return " ".join(finding.with_code() for finding in early_findings(observed(host, lines)))


def test_a_sound_problem_has_no_fact_against_it():
    assert probed(toy_host()).to_json() == {}


def test_validation_that_is_the_test_set_is_named_and_counts_as_choosing_on_test():
    host = toy_host(val=samples(50, seed=1), test=samples(50, seed=1))
    assert "50 of 50 test samples are validation samples too (test[0] is val[0]" in found(host)
    assert scripted(facts=probed(host))["methods"]["ew"]["chosen_on_test"]


def test_samples_shared_with_training_are_found_by_content_and_under_augmentation_by_place():
    whole = samples(60)
    copied = toy_host(train=Subset(Items(whole), range(40)), test=Subset(Items(samples(60)), range(37, 60)))
    assert "3 of 23 test samples are training samples too (test[0] is train[37]" in found(copied)
    augmented = Items(whole, noise=0.1)
    assert "2 of 22 validation" in found(
        toy_host(train=Subset(augmented, range(40)), val=Subset(augmented, range(38, 60)))
    )


def test_a_guarantee_holds_for_its_factory_and_not_for_one_that_builds_on_it():
    swapped = Task(mse_loss, maximize={"m": metrics.r2_score})

    def codes(factory):
        return [finding.code for finding in early_findings(observed(ProbedHost(factory, {}, {})))]

    def guaranteed(**guarantees):
        return Guarantees(**guarantees)(lambda: toy_problem(tasks={"size": swapped}, test=samples(20)))

    assert codes(guaranteed(tested_code=True)) == ["shared-samples"]
    assert codes(partial(guaranteed(disjoint_splits=True))) == ["metric-swapped"]
    both = guaranteed(tested_code=True, disjoint_splits=True)
    assert codes(lambda: replace(both(), batch_size=4)) == ["metric-swapped", "shared-samples"]


def test_a_factorys_own_facts_reach_the_diagnosis_and_unknown_ones_do_no_harm():
    facts = {"table_findings": [["mine", "", "It rains.", "Stay in."]], "author": "me"}
    assert found(toy_host(facts=facts)) == "It rains. Stay in. [mine]"


def test_data_with_few_possible_samples_is_no_leak():
    def coarse(seed):
        bits = torch.randint(2, (40,), generator=torch.Generator().manual_seed(seed))
        return TensorSource(
            bits.view(-1, 1, 1, 1) * torch.ones(2, 4, 4), {"kind": bits, "size": bits.float()}
        )

    assert found(toy_host(train=coarse(0), val=coarse(1), test=coarse(2))) == ""


def test_pairs_of_ids_may_recur_by_chance_but_no_more_often():
    def pairs(seed):
        ids = torch.randint(70, (1000, 2), generator=torch.Generator().manual_seed(seed))
        return [(each, {"kind": 0, "size": 0.0}) for each in ids]

    def leaks(**splits):
        return [list(each.splits) for each in shared_samples(Splits(toy_problem(**splits)))]

    assert leaks(train=pairs(0), val=pairs(1), test=pairs(2)) == []
    assert leaks(train=pairs(0), val=pairs(1), test=pairs(0)[:600] + pairs(2)[:400]) == [["train", "test"]]


def split_after_the_network(width, seeded=False, scale=1):
    nn.Linear(width, width)
    data = samples(60)
    data.inputs *= scale
    own = {"generator": torch.Generator().manual_seed(0)} if seeded else {}
    return toy_problem(
        **dict(zip(["train", "val", "test"], random_split(Items(data), [20, 20, 20], **own), strict=True))
    )


def test_a_line_that_moves_the_split_is_refused_and_one_that_only_changes_the_inputs_is_not():
    lines = {"width": [2, 3], "scale": [1, 2]}
    with pytest.raises(InputError, match=r"^With width=3, Problem.val has other samples.*\[line-resplit\]$"):
        refuse_wrong_numbers(
            observed(ProbedHost(split_after_the_network, {"width": 2, "scale": 1}, {}), lines)
        )
    assert (
        found(ProbedHost(split_after_the_network, {"width": 2, "scale": 1, "seeded": True}, {}), lines) == ""
    )


class Column(Net):
    def forward(self, images):
        outputs = super().forward(images)
        return outputs | {"size": outputs["size"][:, None]}


def flat_mse(output, target):
    return mse_loss(output.flatten(), target)


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (
            Task(flat_mse, maximize={"m": metrics.r2_score}),
            "size.m gives its predictions to r2_score as the truth",
        ),
        (
            Task(flat_mse, maximize={"m": lambda p, t: metrics.r2_score(p[:, 0].numpy(), t)}),
            "[metric-swapped]",
        ),
        (Task(flat_mse, minimize={"m": l1_loss}), "size.m broadcasts the shapes (N, 1) and (N,)"),
        (
            Task(flat_mse, minimize={"m": lambda p, t: abs(p.numpy() - t.numpy()).mean()}),
            "[metric-broadcasts]",
        ),
        (Task(lambda p, t: ((p - t) ** 2).mean(), minimize={"m": flat_mse}), "the loss of size broadcasts"),
        (Task(flat_mse, maximize={"m": lambda p, t: metrics.r2_score(t, p)}), None),
        (Task(flat_mse, minimize={"m": metrics.mean_squared_error}), None),
        (Task(flat_mse, minimize={"m": lambda p, t: p.square().mean()}), None),
        (Task(flat_mse, maximize={"m": lambda p, t: ((p > p.T) == (t[:, None] > t)).float().mean()}), None),
    ],
)
def test_a_metric_that_swaps_or_broadcasts_is_named_and_a_sound_one_is_not(task, message):
    findings = found(toy_host(model=Column, tasks={"kind": KIND, "size": task}))
    assert message in findings if message else findings == ""


def test_fitted_predictions_show_a_direction_whatever_the_name():
    def codes(**metrics):
        evidence = probed(toy_host(tasks={"kind": Task(cross_entropy, **metrics), "size": SIZE}))
        directions = {"kind": {name: way[:3] for way, each in metrics.items() for name in each}}
        seen = observed(toy_host())
        seen = replace(seen, evidence=evidence, scoring=seen.study.scoring(directions))
        return [each.code for each in early_findings(seen)]

    assert codes(minimize={"error": accuracy}) == ["metric-direction"]
    assert codes(maximize={"error": accuracy}) == []
    assert codes(minimize={"spread": lambda logits, _: logits.std()}) == []


def scaled(seed, inputs=1, targets=1):
    data = samples(40, seed)
    return TensorSource(data.inputs * inputs, data.targets | {"size": data.targets["size"] * targets})


class ScalesBack(Net):
    def forward(self, images):
        outputs = super().forward(images)
        return outputs | {"size": outputs["size"] * (1 if self.training else 100)}


RAW = {"val": scaled(1, targets=100), "test": scaled(2, targets=100)}
SCALING_BACK = Task(mse_loss, minimize={"m": lambda p, t: l1_loss(100 * p, t)})
BYTES = {"train": scaled(0, inputs=255)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"test": scaled(2, inputs=255)}, "size of the inputs is"),
        (BYTES, "size of the inputs is"),
        (BYTES | {"augment": lambda batch: (batch[0] / 255, batch[1])}, None),
        (RAW, "size of the targets of size is"),
        (RAW | {"model": ScalesBack}, None),
        (RAW | {"tasks": {"kind": KIND, "size": SCALING_BACK}}, None),
        ({"model": ScalesBack, "test": RAW["test"]}, "size of the targets of size is"),
        ({"test": scaled(2, targets=torch.tensor([1e6] + [1] * 39))}, None),
    ],
)
def test_splits_of_another_scale_are_named_unless_the_problem_converts_them(changes, message):
    findings = found(toy_host(**changes))
    assert message in findings if message else findings == ""


def warm_up(optimizer, steps):
    return LambdaLR(optimizer, lambda step: min(10 * step / steps, (steps - step) / (0.9 * steps)))


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (
            {"schedule": lambda optimizer, run: warm_up(optimizer, 50 * run.epochs)},
            "never gets near its peak",
        ),
        (
            {"schedule": lambda optimizer, run: CosineAnnealingLR(optimizer, 50 * run.epochs)},
            "never gets near its end",
        ),
        (
            {"step_schedule": lambda optimizer, run, total: warm_up(optimizer, 50 * total)},
            "Let it span `total_steps`",
        ),
        ({"step_schedule": lambda optimizer, run, total: StepLR(optimizer, 2, 0.1)}, "ends early"),
        ({"schedule": lambda optimizer, run: CosineAnnealingLR(optimizer, run.epochs)}, None),
        ({"schedule": lambda optimizer, run: LambdaLR(optimizer, lambda epoch: 1)}, None),
        ({"step_schedule": lambda optimizer, run, total: warm_up(optimizer, total)}, None),
        ({"step_schedule": lambda optimizer, run, total: OneCycleLR(optimizer, run.lr, total)}, None),
    ],
)
def test_a_schedule_that_a_run_does_not_follow_through_is_named(schedule, message):
    findings = found(toy_host(train=samples(400), **schedule))
    assert message in findings if message else findings == ""


def sparse(marker):
    """One sample in 20 has a label for `kind`."""
    data = samples(200)
    data.targets["kind"] = data.targets["kind"].masked_fill(torch.arange(200) % 20 > 0, marker)
    return data


def masked_mean(logits, labels, guard=0.0):
    known = labels >= 0
    return (cross_entropy(logits, labels.clamp(min=0), reduction="none") * known).sum() / (
        known.sum() + guard
    )


def first_epoch(loss, train, method="ew", **changes):
    trainer = toy_host(train=train, tasks={"kind": replace(KIND, loss=loss), "size": SIZE}).trainer(
        toy_run(method, **changes), "cpu"
    )
    return trainer.train_epoch(0), trainer.batch_log()


@pytest.mark.parametrize("method", ["ew", "uw-so", "famo", "cagrad", "single-task"])
@pytest.mark.parametrize("loss", [cross_entropy, masked_mean])
def test_a_batch_with_no_label_is_left_out_for_that_task(loss, method):
    losses, log = first_epoch(loss, sparse(-100), method, task="kind" if method == "single-task" else None)
    assert all(0 < each < 2 for each in losses.values())
    assert list(log) == ["unlabelled"] and log["unlabelled"]["kind"] == pytest.approx(0.95**8, abs=0.15)


@pytest.mark.slow
def test_leaving_batches_out_resumes_exactly(tmp_path):
    assert_resumes_exactly(lambda: toy_host(train=sparse(-100)), toy_run("uw-so"), tmp_path)


def one_class():
    data = samples(40)
    data.targets["kind"].zero_()
    return data


@pytest.mark.parametrize(
    ("loss", "train"),
    [
        (lambda logits, labels: cross_entropy(logits, labels) + logits.min().log(), one_class()),
        (lambda logits, labels: cross_entropy(logits, labels) * math.nan, samples(40)),
    ],
    ids=["NaN from the outputs", "NaN although there are labels"],
)
def test_true_divergence_is_never_taken_for_an_absent_task(loss, train):
    losses, log = first_epoch(loss, train)
    assert math.isnan(losses["kind"]) and "unlabelled" not in log and log["first_nan"]["kind"] == 0


def test_the_loss_that_goes_first_is_told_from_those_that_follow():
    train = samples(40)
    train.targets["size"][7] = math.nan
    steps = first_epoch(cross_entropy, train)[1]["first_nan"]
    assert steps["kind"] == steps["size"] + 1


def test_an_epsilon_in_empty_batches_and_a_negative_batch_are_logged():
    _, log = first_epoch(lambda logits, labels: (masked_mean(logits, labels, 1e-9) + 1e-8).sqrt(), sparse(-1))
    assert log["near_zero"]["kind"] == pytest.approx(0.95**8, abs=0.15)
    assert first_epoch(lambda logits, labels: masked_mean(logits, labels, 1e-9), sparse(-1))[1] == {}
    assert first_epoch(lambda *pair: cross_entropy(*pair) - 9, samples(40))[1] == {"negative": {"kind": 1.0}}


def test_a_winner_that_is_no_better_than_a_constant_says_so():
    scores = {"a": {"error": 1.0}, "b": {"error": 2.0}}
    results = scripted(
        lambda run, *where: noisy(run, *where) + 0.05,
        facts=Evidence(constant={"val": scores, "test": scores}),
    )
    assert "ew: on a the winner does no better than a constant" in said(results, "constant-winner")
    assert "on b" not in said(results, "constant-winner")
