"""Metrics and constant predictions against scikit-learn."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics as reference
from sklearn.dummy import DummyClassifier, DummyRegressor

from mtl_search.core.errors import InputError
from mtl_search.problems.table import build, constant_scores
from mtl_search.problems.table.tasks import make_metric, make_task
from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.options import TableOptions

pytestmark = pytest.mark.filterwarnings("ignore:y_pred contains classes")
FOLDS = np.tile(["train", "val", "test"], 100)


def table(classes, shares):
    random = np.random.RandomState(0)
    frame = pd.DataFrame({"x": random.randn(300), "y": random.choice(classes, 300, p=shares), "fold": FOLDS})
    frame["amount"] = random.lognormal(3, 1, 300)
    frame.loc[::7, "y"] = None
    frame.loc[1::7, "amount"] = None
    return frame


def loaded(frame, metric, regression_metric="rmse"):
    fields = {"targets": {"y": "classification", "amount": "regression"}, "split": {"column": "fold"}}
    return load_table(
        frame, TableOptions.from_fields(fields | {"metrics": {"y": metric, "amount": regression_metric}})
    )


def expected(metric, truth, chances, positive):
    """`chances` has a column for each class that training has."""
    answers = chances.idxmax(axis=1)
    if metric == "auc":
        areas = (
            reference.roc_auc_score(truth == each, chances.get(each, truth == "")) for each in set(truth)
        )
        return np.mean(list(areas))
    if metric == "log_loss":
        return reference.log_loss(truth, chances[sorted(chances)], labels=sorted(chances))
    if metric == "f1":
        return reference.f1_score(truth, answers, labels=positive and [positive], average="macro")
    return getattr(reference, f"{metric}_score")(truth, answers)


CASES = {
    "rare 1": (partial(table, ["0", "1"], [0.85, 0.15]), "1"),
    "common yes": (partial(table, ["no", "yes"], [0.3, 0.7]), "yes"),
    "rare word": (partial(table, ["ham", "spam"], [0.7, 0.3]), "spam"),
    "three": (partial(table, list("abc"), [0.6, 0.3, 0.1]), None),
    "absent from test": (
        lambda: table(list("abc"), [0.6, 0.3, 0.1]).query("y != 'c' or fold != 'test'"),
        None,
    ),
    "absent from training": (
        lambda: table(list("abcde"), [0.4, 0.2, 0.2, 0.1, 0.1]).query(
            "y not in ('d', 'e') or fold != 'train'"
        ),
        None,
    ),
}


@pytest.mark.parametrize("metric", ["accuracy", "balanced_accuracy", "auc", "f1", "log_loss"])
@pytest.mark.parametrize("case", CASES)
def test_a_network_and_the_best_constant_score_as_in_scikit_learn(case, metric):
    make, positive = CASES[case]
    frame = make()
    if (case, metric) == ("absent from training", "log_loss"):
        with pytest.raises(InputError, match=r"log_loss is infinite.*whose class training lacks"):
            loaded(frame, metric)
        return
    data = loaded(frame, metric)
    test, train = frame[frame.fold == "test"], frame[frame.fold == "train"].dropna(subset="y")
    classes, truth = data.targets["y"].classes, test.y.dropna()
    rows = torch.randint(30, (len(test),), generator=(generator := torch.Generator().manual_seed(0)))
    logits = torch.randn(30, len(classes), generator=generator)[rows]  # With ties.
    chances = pd.DataFrame(logits.double().softmax(1).numpy(), test.index, classes).loc[truth.index]
    found = make_metric(data, "y")(logits, torch.from_numpy(data.encoded("y", 2)))
    assert found == pytest.approx(expected(metric, truth, chances, positive))

    always = {"strategy": "constant", "constant": positive} if metric == "f1" and positive else {}
    dummy = DummyClassifier(**always).fit(train, train.y)
    chances = pd.DataFrame(dummy.predict_proba(truth), truth.index, dummy.classes_)
    assert constant_scores(data)["test"]["y"] == {
        metric: pytest.approx(expected(metric, truth, chances, positive))
    }


@pytest.mark.parametrize(
    ("metric", "strategy", "score"),
    [("rmse", "mean", reference.root_mean_squared_error), ("mae", "median", reference.mean_absolute_error)],
)
def test_the_best_constant_quantity(metric, strategy, score):
    frame = table(["a", "b"], [0.5, 0.5])
    found, known = constant_scores(loaded(frame, "accuracy", metric)), frame.dropna(subset="amount")
    train = known[known.fold == "train"]
    dummy = DummyRegressor(strategy=strategy).fit(train, train.amount)
    for split in ("val", "test"):
        rows = known[known.fold == split]
        assert found[split]["amount"] == {metric: pytest.approx(score(rows.amount, dummy.predict(rows)))}


@pytest.mark.parametrize("metric", ["balanced_accuracy", "auc", "f1"])
def test_a_split_with_one_class_is_refused_before_training(metric):
    frame = table(["0", "1"], [0.8, 0.2]).query("y != '1' or fold != 'val'")
    with pytest.raises(InputError, match=f"column 'y': {metric} needs .*the val split.*change `split`"):
        loaded(frame, metric)


def test_training_for_balanced_accuracy_does_not_reward_the_common_class():
    frame = table(["0", "1"], [0.9, 0.1])
    for metric, pulled in (("balanced_accuracy", False), ("accuracy", True)):
        data, undecided = loaded(frame, metric), torch.zeros(2, requires_grad=True)
        truth = torch.from_numpy(data.encoded("y", 0))
        make_task(data, "y").loss(undecided.expand(len(truth), 2), truth).backward()
        assert bool(undecided.grad.abs().max() > 1e-3) == pulled


def test_the_problem_has_the_metrics_in_their_directions():
    fields = {"targets": {"y": "classification", "amount": "regression"}, "metrics": {"y": "log_loss"}}
    tasks = build(path=table(["a", "b"], [0.5, 0.5]), **fields).tasks
    assert [(list(task.minimize), list(task.maximize)) for task in tasks.values()] == [
        (["log_loss"], []),
        (["rmse"], []),
    ]
