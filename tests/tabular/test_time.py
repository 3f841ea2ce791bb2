"""A split by time, and the warning that asks for one."""

import numpy as np
import pandas as pd
import pytest

from mtl_search.core.evidence import Evidence
from mtl_search.diagnosis.table import table_findings
from mtl_search.probes.table import profile_table
from mtl_search.spec.problems.table import TableSplit
from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.options import TableOptions
from mtl_search.tabular.splitting import TEST, TRAIN, VAL
from tests.support.workbooks import as_workbook

ROWS = 200
TIMES = pd.date_range("1999-11-20", periods=ROWS, freq="30h")
NOISE = np.random.RandomState(0).randn(3, ROWS)
WALK = NOISE[2].cumsum()


def load(table, kind="regression", **split):
    return load_table(table, TableOptions.from_fields({"targets": {"y": kind}, "split": split}))


def series(times, y=WALK, name="when"):
    return pd.DataFrame({name: times, "x": NOISE[0], "y": y})


def findings(data):
    stored = Evidence(table_profile=profile_table(data)).to_json()
    return list(table_findings(Evidence.from_json(stored).table_profile))


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        TIMES.tz_localize("UTC").tz_convert("Europe/Berlin"),
        np.arange(ROWS) * 2.5,
        *map(
            TIMES.strftime,
            [
                "%Y/%m/%d",
                "%d.%m.%Y %H:%M",
                "%m/%d/%Y %I:%M %p",
                "%d/%m/%y",
                "%d-%b-%y",
                "%b %d, %Y",
                "%Y%m%d",
            ],
        ),
        pd.period_range("1990-01", periods=ROWS, freq="M").astype(str),
    ],
    ids=range(11),
)
def test_the_latest_rows_are_held_out_in_any_order_of_rows(times):
    table = series(times).sample(frac=1, random_state=0)
    data = load(table, time="when", val=0.2, test=0.1)
    assert data.splits[np.argsort(table.index)].tolist() == [TRAIN] * 140 + [VAL] * 40 + [TEST] * 20
    assert [feature.column for feature in data.features] == ["x"]


def test_a_workbooks_dates_split_as_the_frames(tmp_path):
    def with_dates(book, sheet):
        sheet.write_column(1, 0, TIMES.to_pydatetime(), book.add_format({"num_format": "dd.mm.yyyy"}))

    rows = [["when", "x", "y"], *series("").to_numpy().tolist()]
    (tmp_path / "t.xlsx").write_bytes(as_workbook({"Data": rows}, numbers=False, edit=with_dates))
    assert load(tmp_path / "t.xlsx", time="when").splits.tolist() == [TRAIN] * 140 + [VAL] * 30 + [TEST] * 30


def test_rows_of_one_time_stay_together():
    years = 2000 + np.arange(ROWS) % 7
    splits = load(series(years), time="when").splits
    assert splits.tolist() == [{2006: TEST, 2005: VAL}.get(year, TRAIN) for year in years]


def test_a_split_without_time_is_stored_as_earlier_releases_stored_it():
    assert TableSplit().model_dump() == {"val": 0.15, "test": 0.15, "seed": 0, "column": None, "group": None}
    assert TableSplit(time="day").model_dump()["time"] == "day"


@pytest.mark.parametrize(
    ("table", "kind"),
    [
        (series(TIMES), "regression"),
        (series(TIMES[::-1].strftime("%d/%m/%Y")), "regression"),
        (series(np.tile(TIMES[:50], 4)), "regression"),
        (series(np.arange(ROWS) * 60, name="Time (s)"), "regression"),
        (series(TIMES, y=np.median(WALK) < WALK), "classification"),
    ],
    ids=range(5),
)
def test_a_random_split_of_a_time_series_is_pointed_out_until_it_is_by_time(table, kind):
    (found,) = findings(load(table, kind))
    assert (found.code, f"split: {{time: '{table.columns[0]}'}}" in found.fix) == ("time-order", True)
    assert "time-order" not in [each.code for each in findings(load(table, kind, time=table.columns[0]))]


@pytest.mark.parametrize(
    "table",
    [
        series(TIMES, y=NOISE[1]),
        series(TIMES).sample(frac=1, random_state=0),
        series(TIMES[np.argsort(NOISE[1])], y=np.sort(WALK)),
        series(np.repeat([1, 3, 7, 28], 50), name="day"),
        series(np.arange(ROWS) * 2.5, name="dose"),
    ],
    ids=["unrelated rows", "shuffled", "sorted by the target", "levels of a design", "no time"],
)
def test_other_tables_are_no_time_series(table):
    assert findings(load(table)) == []
