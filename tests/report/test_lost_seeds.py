"""Every output of a search in which the methods have different seeds."""

import csv
import io
import math

import pytest

from mtl_search.report.figures.finals import seed_scores, task_gains
from mtl_search.report.page.answer import choice_card
from mtl_search.report.tables.latex import as_latex
from mtl_search.report.tables.markdown import as_markdown
from mtl_search.report.tables.spreadsheet import as_csv
from mtl_search.report.tables.text import as_text
from tests.support.scripted import scripted

UNEVEN = {"ew": [1, 2, 3, -10, -10], "uw": [0, 1.01, 1.98, None, None]}


def search(test, val=None, **fields):
    """From each method's Δm on the final seeds, with None for a seed that diverges."""

    def delta_m(run, split):
        return (
            (val if val and split == "val" else test)[run.method][run.seed - 1]
            if run.seed and not run.task
            else 0
        )

    return scripted(
        lambda run, epoch, split, *_: 1 + (delta_m(run, split) or 0) / 100,
        loss=lambda run, *_: math.nan if delta_m(run, "test") is None else 1.0,
        methods=list(test),
        final_seeds=len(test["ew"]),
        **fields,
    )


def captions(found):
    return [" ".join(render(found).split()) for render in (as_text, as_markdown, as_latex)]


def test_tables_and_figures_show_the_seeds_that_rank():
    found = search(UNEVEN)
    assert found["methods"]["ew"]["test_delta_m"]["mean"] == pytest.approx(-2.8)
    assert found["comparison"]["mean_ranks"] == {"uw": 1, "ew": 2}
    first, second = as_markdown(found).splitlines()[4:6]
    assert first.startswith("| 1 | uw | **+1.00 ± 0.99** | 3/5 | +1.00 ± 0.99 |") and "**1.010**" in first
    assert second.startswith("| 2 | ew | +2.00 ± 1.00 | 5/5 | -2.80 ± 6.61 |") and "| 1.020 |" in second
    for caption in captions(found):
        assert "the 3 final seeds that every ranked method has (uw: 3 of 5)" in caption
        assert "on seeds 1, 2, 3" in caption and "uw lost 2" in caption
        assert "No method beats" not in caption
    uw, ew, _ = csv.DictReader(io.StringIO(as_csv(found)))
    assert (uw["lost_seeds"], ew["rank"], ew["ranked_on_seeds"]) == ("2", "2", "1 2 3")
    numbers = [float(ew[column]) for column in ("ranked_test_delta_m", "test_delta_m", "a.error")]
    assert numbers == pytest.approx([2, -2.8, 0.972])
    traces = {each["name"]: each for each in seed_scores(found).views[0].data}
    assert traces["ew mean"]["x"] == pytest.approx([2])
    assert traces["ew"]["marker"]["symbol"] == 3 * ["circle"] + 2 * ["circle-open"]
    assert task_gains(found).views[0].data[1]["y"] == pytest.approx([-2, -2])


def test_an_unranked_method_is_shown_and_is_best_at_nothing():
    found = search({"ew": [1, 2, 3], "uw": [2, 4, 3], "dwa": [-50, None, None]})
    row = as_markdown(found).splitlines()[6]
    assert row.startswith("|  | dwa | - | 1/3 | -50.00 |") and "0.500" in row and "**" not in row
    assert found["comparison"]["mean_ranks"].keys() == {"ew", "uw"}
    assert [bars["name"] for bars in task_gains(found).views[0].data] == ["ew", "uw"]


def test_methods_that_lost_different_seeds_are_chosen_on_those_they_share():
    found = search({"ew": [1, 2, -50, None], "uw": [0, 1, None, 50]})["comparison"]
    assert (found["choice"], found["choice_seeds"]) == ("uw", [1, 2])


@pytest.mark.parametrize(
    ("test", "val", "protocol", "reason"),
    [
        (UNEVEN, None, "tuned", "it lost 2 of 5 final seeds"),
        (UNEVEN, None, "fixed", "it lost 2 of 5 final seeds"),
        (
            {"ew": [5, 6.1, 7.3], "uw": [0, 1, 2]},
            {"ew": [0, 1, 2], "uw": [3, 4, 5]},
            "tuned",
            "its final seeds do no better on validation",
        ),
    ],
)
def test_every_output_says_why_the_leader_is_not_chosen(test, val, protocol, reason):
    found = search(test, val, protocol=protocol)
    why = f"uw ranks first on test but is not chosen, because {reason}"
    assert all("What to use: ew" in caption and why in caption for caption in captions(found))
    assert why in choice_card(found)


def test_a_leader_that_is_chosen_needs_no_reason():
    found = search({"ew": [5, 6.1, 7.3], "uw": [0, 1, 2]})
    assert all("not chosen" not in output for output in (*captions(found), choice_card(found)))
