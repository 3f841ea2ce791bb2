import pytest

from mtl_search.core.errors import InputError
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
