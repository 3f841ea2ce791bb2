import pytest
import torch
from sklearn import metrics
from torchmetrics import MeanAbsoluteError, R2Score
from torchmetrics.classification import BinaryAUROC, MulticlassAUROC

from mtl_search.core.errors import InputError
from mtl_search.training import Task
from mtl_search.training.evaluation.scorer import Scorer
from tests.support.toy_problem import SIZE

PREDICTIONS, TARGETS = torch.randn(2, 23, generator=torch.Generator().manual_seed(0))


def scorer_of(**directions):
    return Scorer("size", Task(SIZE.loss, **directions), torch.device("cpu"))


def score(scorer, predictions=PREDICTIONS, batch_size=5):
    scorer.reset()
    for batch in zip(predictions.split(batch_size), TARGETS.split(batch_size), strict=True):
        scorer.update(*batch)
    return scorer.compute()


class Counter:
    def reset(self):
        self.values = {"samples": 0, "batches": 0}

    def update(self, prediction, target):
        self.values["samples"] += len(target)
        self.values["batches"] += 1

    def compute(self):
        return self.values


def test_functions_and_meters_are_pooled_over_the_split():
    scorer = scorer_of(
        minimize={"median": lambda x, y: (x - y).abs().median(), "mean": MeanAbsoluteError()},
        maximize={"r2": R2Score()},
    )
    expected = {
        "median": metrics.median_absolute_error(TARGETS, PREDICTIONS),
        "mean": metrics.mean_absolute_error(TARGETS, PREDICTIONS),
        "r2": metrics.r2_score(TARGETS, PREDICTIONS),
    }
    score(scorer, predictions=PREDICTIONS + 9)
    for batch_size in (1, 5, 23):
        assert score(scorer, batch_size=batch_size) == pytest.approx(expected, rel=1e-5)


def test_a_meter_that_serves_two_metrics_sees_each_batch_once():
    counter = Counter()
    scorer = scorer_of(minimize={"batches": counter}, maximize={"samples": counter})
    assert score(scorer) == {"batches": 5, "samples": 23}


def test_a_meter_that_two_tasks_share_keeps_them_apart():
    shared = {"error": MeanAbsoluteError()}
    exact, off = scorer_of(minimize=shared), scorer_of(minimize=shared)
    exact.update(TARGETS, TARGETS)
    off.update(TARGETS + 2, TARGETS)
    assert [exact.compute()["error"], off.compute()["error"]] == pytest.approx([0, 2])


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda x, y: x - y, r"expected one number, found the shape \(23,\)"),
        (lambda x, y: None, "expected one number, found NoneType"),
        (Counter(), r"its result has only \['samples', 'batches'\]"),
    ],
)
def test_a_metric_must_give_a_number(metric, message):
    with pytest.raises(InputError, match=f"Task 'size', metric 'error': {message}"):
        score(scorer_of(minimize={"error": metric}))


def test_a_function_needs_batches_that_can_be_joined():
    scorer = scorer_of(minimize=SIZE.minimize)
    for length in (3, 4):
        scorer.update(torch.ones(2, length), torch.ones(2, length))
    with pytest.raises(InputError, match="tensors of one shape"):
        scorer.compute()


def test_auc_takes_float_labels_and_ranks_logits_across_batches():
    """The second batch lies within 0 to 1, which torchmetrics alone would take for probabilities."""
    logits, labels = torch.tensor([-2.0, 1.1, 0.9, 0.1]), torch.tensor([0.0, 1.0, 0.0, 1.0])
    scorer = scorer_of(maximize={"auc": BinaryAUROC(), "binned": BinaryAUROC(thresholds=100)})
    for batch in zip(logits.split(2), labels.split(2), strict=True):
        scorer.update(*batch)
    assert scorer.compute()["auc"] == pytest.approx(metrics.roc_auc_score(labels, logits))


def test_a_function_gets_lists_and_dicts_of_the_whole_split():
    scorer = scorer_of(minimize={"size": lambda found, true: 10 * len(found) + len(true["x"])})
    for _ in range(2):
        scorer.update([{"boxes": None}] * 2, {"x": torch.ones(3)})
    assert scorer.compute() == {"size": 46}


def test_auc_pools_batches_that_are_padded_to_different_lengths():
    draws = torch.Generator().manual_seed(0)
    logits, labels = torch.randn(2, 3, 20, generator=draws), torch.randint(3, (2, 20), generator=draws)
    scorer = scorer_of(maximize={"auc": MulticlassAUROC(3)})
    for batch in zip(logits.split(12, dim=2), labels.split(12, dim=1), strict=True):
        scorer.update(*batch)
    rows = logits.softmax(1).transpose(1, 2).reshape(40, 3)
    assert scorer.compute()["auc"] == pytest.approx(
        metrics.roc_auc_score(labels.flatten(), rows, multi_class="ovr")
    )


def test_a_function_gets_outputs_in_their_own_type():
    class Output(dict):
        logits = property(lambda self: self["logits"])

    scorer = scorer_of(minimize={"error": lambda output, target: (output.logits - target).abs().mean()})
    for batch in TARGETS.split(5):
        scorer.update(Output(loss=torch.tensor(1.0), logits=batch + 2), batch)
    assert scorer.compute()["error"] == pytest.approx(2)
