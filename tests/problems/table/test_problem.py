import json

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import accuracy_score, log_loss, mean_squared_error, root_mean_squared_error

from mtl_search.core.errors import InputError
from mtl_search.problems.table import build, predict, splits
from mtl_search.problems.table.losses import cross_entropy, squared_error
from mtl_search.spec.problems.table import TableSpec
from tests.support.tables import TARGETS, made_rows, save, with_cell, with_column


def export(problem):
    torch.manual_seed(0)
    network = problem.model().eval()
    return network, json.loads(json.dumps(problem.preprocessing, sort_keys=True))


def test_losses_match_scikit_learn_on_the_rows_with_a_target():
    outputs = torch.randn(4, 3, generator=torch.Generator().manual_seed(0))
    rows = [0, 2, 3]
    assert squared_error(outputs[:, :1], torch.tensor([1, torch.nan, 2, 3])).item() == pytest.approx(
        mean_squared_error([1, 2, 3], outputs[rows, 0])
    )
    assert cross_entropy(outputs, torch.tensor([2, -1, 0, 1])).item() == pytest.approx(
        log_loss([2, 0, 1], outputs[rows].double().softmax(1).numpy())
    )


@pytest.mark.parametrize(("loss", "missing"), [(squared_error, torch.nan), (cross_entropy, -1)])
def test_a_batch_with_no_target_has_zero_loss_and_zero_gradient(loss, missing):
    outputs = torch.tensor([[1.0, 2.0], [3.0, -4.0]], requires_grad=True)
    value = loss(outputs, torch.full((2,), missing))
    value.backward()
    assert value.item() == 0
    assert outputs.grad.tolist() == [[0, 0], [0, 0]]


def test_metrics_are_those_of_the_predictions_in_the_users_units(tmp_path):
    rows = with_column(made_rows(200), "fold", lambda index: ["train", "val", "test"][index % 3])
    rows = with_cell(with_cell(rows, 4, "grade", "unseen"), 7, "price", "")
    path = save(tmp_path, rows)
    spec = TableSpec(kind="table", path=path.name, targets=TARGETS, split={"column": "fold"}, dropout=0.5)
    problem = build(**spec.source(tmp_path).options)
    network, preprocessing = export(problem)
    inputs, targets = problem.test.fetch(torch.arange(len(problem.test)), list(TARGETS), torch.device("cpu"))
    with torch.no_grad():
        outputs = network(inputs)

    truth = pd.read_csv(path)
    assert splits(preprocessing, path).tolist() == truth.fold.tolist()
    predictions = predict(network.state_dict(), preprocessing, path).add_suffix("_hat")
    both = truth.join(predictions).query("fold == 'test'")
    priced, graded = both.dropna(subset="price"), both.dropna(subset="grade")
    assert problem.tasks["price"].minimize["rmse"](outputs["price"], targets["price"]) == pytest.approx(
        root_mean_squared_error(priced.price, priced.price_hat)
    )
    assert problem.tasks["grade"].maximize["accuracy"](outputs["grade"], targets["grade"]) == pytest.approx(
        accuracy_score(graded.grade, graded.grade_hat)
    )


def test_categories_reach_the_network_one_hot(tmp_path):
    rows = with_column(made_rows(), "fold", lambda index: ["train", "val", "test"][index % 3])
    path = save(tmp_path, with_cell(rows, 2, "city", ""))
    problem = build(path=path, targets=TARGETS, features=["city"], split={"column": "fold"})
    inputs, _ = problem.train.fetch(torch.arange(20), [], torch.device("cpu"))
    labels = [*problem.preprocessing["features"][0]["labels"], "other", "missing"]
    cities = pd.read_csv(path).city[::3].fillna("missing")
    np.testing.assert_array_equal(inputs, pd.get_dummies(pd.Categorical(cities, labels)))


def test_new_rows_need_only_the_features(tmp_path):
    path = save(tmp_path, made_rows())
    network, preprocessing = export(build(path=path, targets=TARGETS))
    weights = network.state_dict()
    expected = predict(weights, preprocessing, path).loc[[4, 2]]
    new = pd.read_csv(path).loc[[4, 2], ["visits", "income", "city", "höhe"]].rename(columns=str.upper)
    pd.testing.assert_frame_equal(predict(weights, preprocessing, new), expected)
    new.to_csv(tmp_path / "new.csv", sep=";", decimal=",", encoding="cp1252")
    pd.testing.assert_frame_equal(
        predict(weights, preprocessing, tmp_path / "new.csv"), expected.reset_index(drop=True)
    )
    assert np.isfinite(predict(weights, preprocessing, new.assign(CITY="Bonn", INCOME=None)).price).all()
    assert predict(weights, preprocessing, new[:0]).empty
    with pytest.raises(InputError, match="no column 'income'"):
        predict(weights, preprocessing, new.drop(columns="INCOME"))


@pytest.mark.parametrize(
    ("written", "predicted"),
    [(["3.0", "10"], {3, 10}), (["TRUE", "FALSE"], {True, False}), (["5 mg", "10 mg"], {"5 mg", "10 mg"})],
)
def test_predicted_classes_are_the_users_own_values(tmp_path, written, predicted):
    path = save(tmp_path, with_column(made_rows(), "y", lambda index: written[index % 2]))
    network, preprocessing = export(build(path=path, targets={"y": "classification"}))
    found = set()
    for bias in ([9.0, 0.0], [0.0, 9.0]):
        found |= set(
            predict(network.state_dict() | {"heads.0.bias": torch.tensor(bias)}, preprocessing, path).y
        )
    assert found == predicted


def test_an_export_is_not_mixed_with_another(tmp_path):
    path = save(tmp_path, made_rows())
    network, preprocessing = export(build(path=path, targets=TARGETS))
    with pytest.raises(InputError, match="not from the same export"):
        predict(network.state_dict(), preprocessing | {"hidden": [8]}, path)
    with pytest.raises(InputError, match='under "preprocessing"'):
        predict(network.state_dict(), {"preprocessing": preprocessing}, path)
    with pytest.raises(InputError, match="table differs"):
        splits(preprocessing, save(tmp_path, made_rows(61)))
