import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mtl_search.core.errors import InputError
from mtl_search.tabular.splitting import TEST, TRAIN, VAL
from tests.support.tables import feature, load, made_rows, with_cell, with_column

ROWS = made_rows(100)


def with_split(*words):
    return with_column(ROWS, "fold", lambda index: words[index % len(words)])


def test_scaling_and_imputation_match_scikit_learn(tmp_path):
    data = load(tmp_path, ROWS, features=["höhe", "income"])
    frame = pd.read_csv(tmp_path / "table.csv")[["höhe", "income"]]
    reference = make_pipeline(StandardScaler(), SimpleImputer(add_indicator=True))
    expected = reference.fit(frame[data.splits == TRAIN]).transform(frame)
    np.testing.assert_allclose(data.inputs.numbers, expected[:, [0, 2, 1]], atol=1e-6)


def test_nothing_is_fitted_on_validation_or_test_rows(tmp_path):
    clean = load(tmp_path, ROWS)
    held_out = np.flatnonzero(clean.splits != TRAIN)[[0, -1]]
    rows = ROWS
    for row in held_out:
        for name, value in {"income": "9e9", "city": "Bonn", "price": "9e9", "grade": "new"}.items():
            rows = with_cell(rows, row + 2, name, value)
    changed = load(tmp_path, rows)
    assert (changed.features, changed.targets) == (clean.features, clean.targets)
    assert changed.inputs.hot[held_out].tolist() == [[3], [3]]
    assert "counted as wrong in 2 rows whose class training lacks" in " ".join(changed.notes)


def test_a_wild_value_outside_training_does_not_overflow(tmp_path):
    line = np.flatnonzero(load(tmp_path, ROWS).splits == TEST)[0] + 2
    assert load(tmp_path, with_cell(ROWS, line, "income", "1e60")).inputs.numbers.max() == 1e4
    with pytest.raises(InputError, match=f"line {line}, column 'price'.*out of all scale"):
        load(tmp_path, with_cell(ROWS, line, "price", "1e60"))


def test_notes_say_what_was_read_and_dropped(tmp_path):
    rows = with_column(ROWS, "name", lambda index: f"person {index}")
    rows = with_column(rows, "seen", lambda index: f"2024-01-0{index % 3 + 1}")
    rows = with_column(with_column(rows, "one", lambda _: "1"), "blank", lambda _: "")
    rows = with_cell(rows, 9, "grade", "")
    notes = "\n".join(load(tmp_path, rows, ignore=["visits"]).notes)
    for expected in (
        "Read 100 rows and 10 columns",
        "Dropped 1 row with no target, from line 9",
        "69 train, 15 val, 15 test",
        "masked in 1 row",
        "Ignored: visits",
        "Numeric features (2): höhe (11 missing), income",
        "Categorical features (1): city (3 labels)",
        "Dropped 'name': most values differ",
        "Dropped 'seen': dates",
        "Dropped 'one': constant",
        "Dropped 'blank': empty",
    ):
        assert expected in notes


def test_a_column_that_is_asked_for_is_kept(tmp_path):
    rows = with_column(with_column(made_rows(200), "t", str), "name", lambda index: f"person {index}")
    assert not {"t", "name"} & {each.column for each in load(tmp_path, rows).features}
    for fields in ({"types": {"T": "number", "name": "category"}}, {"features": ["t", "name"]}):
        data = load(tmp_path, rows, **fields)
        assert feature(data, "t").type == "number"
        assert len(feature(data, "name").labels) == 100


def test_the_random_split_is_seeded_and_frozen(tmp_path):
    splits = load(tmp_path, ROWS, split={"val": 0.2, "test": 0.1, "seed": 3}).splits
    assert np.bincount(splits).tolist() == [70, 20, 10]
    assert set(np.flatnonzero(splits == TEST)) == set(np.random.RandomState(3).permutation(100)[:10])


@pytest.mark.parametrize("seed", range(5))
def test_a_group_stays_in_one_split(tmp_path, seed):
    subjects = np.random.RandomState(seed).randint(20, size=100)
    rows = with_column(ROWS, "subject", lambda index: f"{'sS'[index % 2]}{subjects[index]}")
    data = load(tmp_path, rows, split={"group": "subject", "seed": seed})
    assert pd.Series(data.splits).groupby(subjects).nunique().max() == 1
    np.testing.assert_allclose(np.bincount(data.splits), [70, 15, 15], atol=8)
    assert feature(data, "subject") is None


def test_split_by_column(tmp_path):
    data = load(tmp_path, with_split("train", "Training", "VALID", "test"), split={"column": "fold"})
    assert data.splits.tolist() == [TRAIN, TRAIN, VAL, TEST] * 25
    assert feature(data, "fold") is None


def test_validation_is_drawn_from_training_where_the_column_has_none(tmp_path):
    rows = with_column(with_split("train", "train", "train", "test"), "subject", lambda index: index % 20)
    splits = load(tmp_path, rows, split={"column": "fold", "group": "subject", "val": 0.2}).splits
    assert np.flatnonzero(splits == TEST).tolist() == list(range(3, 100, 4))
    assert (splits == VAL).sum() == 15
    assert (splits.reshape(5, 20) == splits[:20]).all()


def target_case(cell, kind, message):
    return with_column(ROWS, "y", cell), {"targets": {"price": "regression", "y": kind}}, f"'y'.*{message}"


@pytest.mark.parametrize(
    ("rows", "fields", "message"),
    [
        target_case(lambda _: "2.5", "regression", "constant, always '2.5'"),
        target_case(lambda _: "yes", "classification", "constant"),
        target_case(lambda _: "", "regression", "missing in every row"),
        target_case(lambda index: index if index < 3 else "", "regression", "too few rows"),
        target_case(lambda index: index / 7, "classification", "make it a regression target"),
        target_case(lambda index: "ab"[index % 2], "regression", "make it a classification target"),
        target_case(lambda index: ["yes", "no", "Yes"][index % 3], "classification", "differ only in case"),
        target_case(lambda index: "oops" if index == 5 else index % 3, "classification", "'oops' is not one"),
        (ROWS, {"features": ["income", "Price"]}, "under `targets` and again under `features`"),
        (ROWS, {"ignore": ["incom"]}, "no column 'incom', which `ignore` names"),
        (ROWS, {"ignore": ROWS[0][:4]}, "no column is left"),
        (
            with_split("train", "test", "later"),
            {"split": {"column": "fold"}},
            "line 4.*'later' is not a split",
        ),
        (with_split("train", "val"), {"split": {"column": "fold"}}, "no row says test"),
        (with_split("a", "b", ""), {"split": {"group": "fold"}}, "line 4.*group is missing"),
        (with_split("a", "b"), {"split": {"group": "fold"}}, "2 groups cannot fill 3 splits"),
        (with_split("train", "test"), {"split": {"column": "fold", "group": "city"}}, "but its group is in"),
    ],
    ids=range(16),
)
def test_what_cannot_be_learned_is_refused(tmp_path, rows, fields, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, rows, **fields)
