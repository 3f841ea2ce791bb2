import pytest

from mtl_search.core.errors import InputError
from mtl_search.spec.comparison import incomparable
from mtl_search.spec.loading import load_study


def study(tmp_path, fields=""):
    file = tmp_path / "study.yaml"
    problem = (
        "problem:\n  kind: table\n  path: t.csv\n  targets: {2024: Regression, Is Sold: classification}\n"
    )
    file.write_text(f"name: t\nepochs: 4\n{problem}  {fields}\n")
    return load_study(file)


def test_tasks_keep_the_studys_spelling_and_have_one_metric_each(tmp_path):
    loaded = study(tmp_path, "missing: [-999]\n  delimiter: tab")
    assert loaded.study.problem.directions() == {"2024": {"rmse": "min"}, "Is Sold": {"accuracy": "max"}}
    options = loaded.source().options
    assert (options["path"], options["missing"], options["delimiter"]) == (
        str(tmp_path / "t.csv"),
        ["-999"],
        "\t",
    )


@pytest.mark.parametrize(
    "field",
    ["split: {val: 0.5, test: 0.5}", "dropout: 1", "hidden: []", "delimiter: ';;'", "types: {a: date}"],
)
def test_a_bad_field_is_refused_with_its_line(tmp_path, field):
    with pytest.raises(InputError, match=f"study.yaml:7: problem.{field.split(':')[0]}"):
        study(tmp_path, field)


def with_problem(**fields):
    problem = {"kind": "table", "path": "t.csv", "targets": {"heat": "regression", "fault": "classification"}}
    return load_study({"name": "t", "epochs": 4, "problem": problem | fields}).study


@pytest.mark.parametrize(
    "fields",
    [
        {"metrics": {"Heat": "MAE", "fault": "ROC AUC"}},
        {"targets": {"heat": {"kind": "regression", "metric": "mae"}, "fault": {"Metric": "auc"}}},
        {"targets": {"heat": "mae", "fault": {"kind": "classification"}}, "metrics": {"fault": "auc"}},
    ],
)
def test_each_way_to_name_a_metric_is_one_study(fields):
    named = with_problem(**fields)
    assert named == with_problem(metrics={"heat": "mae", "fault": "auc"})
    assert named.problem.directions() == {"heat": {"mae": "min"}, "fault": {"auc": "max"}}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"metrics": {"heat": "auc"}}, "metrics.heat: auc scores classification.*rmse, mae"),
        ({"metrics": {"falt": "auc"}}, "metrics.falt: this is not a target. Did you mean `fault`"),
        ({"metrics": {"fault": "balanced"}}, "unknown metric 'balanced'. Did you mean `balanced_accuracy`"),
        ({"targets": {"a": {"kind": "regression", "metric": "f1"}}}, "targets.a.metric: f1 scores"),
        ({"targets": {"a": {"metrik": "f1"}}}, "Did you mean `metric`"),
        ({"targets": {"a": "f1"}, "metrics": {"a": "auc"}}, "`targets` gives it f1"),
    ],
)
def test_a_metric_that_does_not_fit_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        with_problem(**fields)


def test_only_what_can_change_results_makes_another_study():
    same = with_problem(encoding="cp1250", delimiter=";", decimal=",", sheet="Data", metrics={"heat": "rmse"})
    assert incomparable(with_problem(), same) == []
    assert incomparable(same, with_problem(metrics={"heat": "mae"})) == [
        'problem.metrics.heat: not set -> "mae"'
    ]
