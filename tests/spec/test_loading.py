import json
from pathlib import Path

import jsonschema
import pytest

from mtl_search import InputError
from mtl_search.core.methods import DEFAULT_METHODS
from mtl_search.spec.bundled import bundled_studies
from mtl_search.spec.loading import load_study, with_overrides
from mtl_search.spec.schema import study_schema
from mtl_search.spec.task_checks import check_tasks
from mtl_search.spec.yaml_reader import read_yaml

CLEAN = """\
name: Küche
problem:
  trainer: loop.py:Loop
  metrics: {a: {error: min}, b: {score: max}}
epochs: 1000
methods: [ew, uw-so]
search:
  lr: [0.001, 0.0001]
  prune:
    at: 0.5
"""


def load(tmp_path, content, *overrides):
    path = tmp_path / "study.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    loaded = load_study(path, overrides)
    check_tasks(loaded, loaded.study.problem.directions())
    return loaded.study


def test_the_defaults_are_the_papers():
    study = load_study({"name": "x", "problem": {"kind": "digits"}, "epochs": 4}).study
    assert (study.methods, study.final_seeds, study.baseline) == (list(DEFAULT_METHODS), 5, "train")
    assert study.search.lr == [1e-3, 5e-4, 1e-4, 5e-5, 1e-5]
    assert study.search.temperature.grid == [5, 10, 15, 20, 25, 30, 35, 40, 45, 50]
    assert (study.search.prune.at, study.search.prune.keep) == (0.25, 2)
    assert [name for name, each in study.active_methods().items() if study.search.prune.cuts(each)] == [
        "uw-so"
    ]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs to indent": CLEAN.replace("  ", "\t"),
    "one tab among spaces": CLEAN.replace("  metrics", "\tmetrics"),
    "a no-break space after a key": CLEAN.replace("epochs: ", "epochs:\u00a0"),
    "tabs after colons": CLEAN.replace(": ", ":\t"),
    "no-break spaces": CLEAN.replace("  ", "\u00a0\u00a0"),
    "exponents": CLEAN.replace("0.001, 0.0001", "1e-3, 1E-4"),
    "quoted numbers": CLEAN.replace("0.001", '"1e-3"'),
    "decimal comma": CLEAN.replace("0.5", "0,5"),
    "thousands": CLEAN.replace("1000", "1,000"),
    "method's case": CLEAN.replace("[ew, uw-so]", "[EW, UW_SO, uw so]"),
    "field's case": CLEAN.replace("epochs", "Epochs").replace("lr:", "LR :").replace("trainer", "Trainer"),
    "document marks": f"# A title\n---\n{CLEAN}\n\n...\n",
    "merge key": CLEAN.replace("    at: 0.5", "    <<: {at: 0.1, keep: 2}\n    at: 0.5"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_is_the_clean_one(tmp_path, how):
    assert load(tmp_path, SAVED[how]) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epochs:", "epoch:", r":5: epoch: unknown field. Did you mean `epochs`\?"),
        ("    at:", "    kep:", r":10: search.prune.kep: unknown field. Did you mean `keep`\?"),
        ("epochs: 1000\n", "", r":1: epochs: this field is required"),
        ("1000", "many", r":5: epochs: should be a valid integer, found 'many'"),
        ("1000", "true", r":5: epochs: expected a number, found true"),
        ("1000", "0", r":5: epochs: should be greater than or equal to 1"),
        ("0.0001", "-1", r":8: search.lr\[1\]: should be greater than 0, found -1"),
        ("0.0001", ".nan", r":8: search.lr\[1\]: should be a finite number"),
        ("[0.001, 0.0001]", "[]", r":8: search.lr: .*at least 1 item"),
        ("0.001, 0.0001", "0,001, 0,0001", r":8: `0,001` is ambiguous"),
        ("0.5", "1.5", r":10: search.prune.at: should be less than or equal to 1"),
        ("uw-so", "uw-s0", r":6: methods\[1\]: unknown method 'uw-s0'. Did you mean `uw-so`\?"),
        ("max", "high", r":4: problem.metrics.b.score: should be 'min' or 'max'"),
        ("loop.py:Loop", "loop.py", r":3: problem.trainer: expected `file.py:Name`"),
        (
            "  trainer: loop.py:Loop",
            "  kind: nyu2",
            r":3: problem.kind: unknown kind 'nyu2'. Did you mean `nyuv2`",
        ),
        ("search:", "epochs: 3\nsearch:", r":7: duplicate key `epochs`, first on line 5"),
        ("    at", "\tat", r":10: tabs mixed with spaces"),
        ("uw-so]", "uw-so", r":7: not valid YAML.*line 6"),
        ("Küche", "!!python/object/apply:os.getcwd []", r":1: the tag .* is not supported"),
        (
            "  prune:",
            "  temperature: {grid: [0]}\n  prune:",
            r":9: search.temperature.grid\[0\]: should be greater",
        ),
        ("  prune:", "  temperature: {refine_step: 1e-9}\n  prune:", r":9: .*more than 1000 temperatures"),
        ("  prune:", "  scalarization: {step: 0.3}\n  prune:", r":9: .*steps of 0.3 cannot sum to 1"),
        ("  prune:", "  lines: {dropout: [0]}\n  prune:", r":9: .*Set `dropout` under `problem.options`"),
        (
            "search:",
            "baseline: {a: {error: 0}, b: {score: 1}}\nsearch:",
            r":7: baseline.a.error: .*divides by it",
        ),
        ("search:", "baseline: {a: {}}\nsearch:", r":7: baseline.a: add a value for error"),
        ("epochs:", "  loss_scales: {c: 2}\nepochs:", r":5: problem.loss_scales.c: the problem has no `c`"),
    ],
)
def test_a_mistake_is_named_with_its_file_line_and_fix(tmp_path, old, new, message):
    with pytest.raises(InputError, match=r"study\.yaml" + message):
        load(tmp_path, CLEAN.replace(old, new))


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 25))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "a study is a mapping"),
        ("#" * 300_000, "the limit for a study file is 256 KiB"),
        ("a: " + "[" * 5000, "nested deeper than 32"),
        (ALIASES, "more than 100,000 values once aliases are expanded"),
        ("a: &a [*a]", "nested deeper than 32 once aliases"),
        (CLEAN.replace("0.001, 0.0001", ", ".join(map(str, range(1, 1002)))), "at most 1000 items"),
    ],
    ids=["empty", "size", "nesting", "aliases", "cycle", "grid"],
)
def test_refuses_past_the_limits(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("step", "reason"), [(0.1, "40 tasks cannot have positive weights"), (0.01, "too large")]
)
def test_a_weight_grid_for_forty_tasks_is_refused(step, reason):
    study = {"name": "x", "problem": {"kind": "celeba", "root": "."}, "epochs": 1}
    loaded = load_study({**study, "search": {"scalarization": {"step": step}}})
    with pytest.raises(InputError, match=reason):
        check_tasks(loaded, loaded.study.problem.directions())


def test_set_overrides_any_field(tmp_path):
    overrides = [
        "search.lr=[1e-2]",
        "search.weight_decay.start=0",
        "name=a: #b",
        "problem.options.deep.flag=true",
    ]
    study = load(tmp_path, CLEAN, *overrides)
    assert (study.search.lr, study.search.weight_decay.start, study.name) == ([0.01], 0, "a: #b")
    assert study.problem.options == {"deep": {"flag": True}}
    with pytest.raises(InputError, match=r"with --set: search\.lrr: unknown field"):
        load(tmp_path, CLEAN, "search.lrr=1")


def test_a_path_is_relative_to_where_it_was_written(tmp_path):
    path = tmp_path / "study.yaml"
    path.write_text("{name: x, epochs: 1, problem: {kind: nyuv2, root: data}}")
    assert load_study(path).source().options["root"] == str(tmp_path / "data")
    assert load_study(path, ["problem.root=data"]).source().options["root"] == str(Path.cwd() / "data")


@pytest.fixture(scope="module")
def schema():
    jsonschema.Draft202012Validator.check_schema(found := study_schema())
    return jsonschema.Draft202012Validator(found)


@pytest.mark.parametrize("name", bundled_studies())
def test_a_bundled_study_meets_the_schema_and_survives_being_stored(name, schema):
    schema.validate(read_yaml(bundled_studies()[name].read_text(), name)[0])
    loaded = load_study(name)
    assert with_overrides(loaded, ()).study == loaded.study


def test_the_schema_refuses_a_misspelt_field(schema):
    study = read_yaml(CLEAN, "clean")[0]
    schema.validate(study)
    with pytest.raises(jsonschema.ValidationError):
        schema.validate(json.loads(json.dumps(study).replace('"at"', '"att"')))
