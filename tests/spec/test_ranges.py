import jsonschema
import pytest

from mtl_search import InputError
from mtl_search.spec.loading import load_study, with_overrides
from mtl_search.spec.schema import study_schema
from mtl_search.spec.yaml_reader import read_yaml

STUDY = """name: ranges
problem: {kind: digits, batch_size: 32}
epochs: 4
methods: [uw-so, {name: cagrad, grid: {c: {low: 0.1, high: 0.9, points: 5}}}]
search:
  lr: {low: 1e-5, high: 1e-2, log: true, points: 4}
  weight_decay: {low: 0, high: 0.3, points: 4}
  temperature: {low: 1, high: 10, log: true, points: 3}
  lines: {batch_size: {low: 16, high: 100, points: 3}, dropout: {low: 0, high: 0.5, points: 3}}
"""


def load(tmp_path, text=STUDY):
    (tmp_path / "study.yaml").write_text(text)
    return load_study(tmp_path / "study.yaml")


def test_a_range_with_points_is_a_grid_wherever_a_list_goes(tmp_path):
    study = load(tmp_path).study
    assert study.search.lr == [1e-5, 1e-4, 1e-3, 1e-2]
    assert study.search.weight_decay.grid == [0, 0.1, 0.2, 0.3]
    assert study.search.temperature.grid == [1, 3.162, 10]
    assert study.active_methods()["cagrad"].grid["c"] == [0.1, 0.3, 0.5, 0.7, 0.9]
    assert (study.line_values("batch_size"), study.line_values("dropout")) == ([16, 58, 100], [0, 0.25, 0.5])


def test_a_stored_study_keeps_its_ranges_and_the_schema_knows_them(tmp_path):
    again = with_overrides(load(tmp_path), ["search.lr.high=0.1", "search.lr.points=5"]).study
    assert again.search.lr == [1e-5, 1e-4, 1e-3, 1e-2, 0.1]
    assert again.model_dump(mode="json")["methods"][1]["grid"]["c"]["high"] == 0.9
    jsonschema.validate(read_yaml(STUDY, "study")[0], study_schema())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("high: 1e-2", "high: 1e-6", r":6: search.lr.high: must be above `low` .* Swap them"),
        ("low: 1e-5", "low: 0", r":6: search.lr.low: a logarithmic range cannot reach 0"),
        ("low: 1e-5, high: 1e-2, log: true", "low: -1, high: 1", r":6: search.lr.*should be greater than 0"),
        ("true, points: 4", "true", r":6: search.lr: .*Add `points: 5`"),
        ("high: 0.3", "hihg: 0.3", r":7: search.weight_decay.*Did you mean `high`"),
        ("0.9, points: 5", "0.9", r":4: methods\[1\].grid.c: .*Add `points: 5`"),
        ("points: 3}\n  lines", "points: 1}\n  lines", r":8: search.temperature.*greater than or equal to 2"),
        ("high: 0.5", "high: 1.5", r":9: search.lines.dropout.*less than 1"),
    ],
)
def test_a_bad_range_gets_the_file_the_line_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(InputError, match=r"study\.yaml" + message):
        load(tmp_path, STUDY.replace(old, new))
