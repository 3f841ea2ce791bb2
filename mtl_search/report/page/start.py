"""The page on which the dashboard opens: the searches in their order, each with its winner."""

from collections.abc import Iterator, Mapping

from mtl_search.analysis.reading import read_search
from mtl_search.analysis.results import TimedResults, timed_results
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.report import wording
from mtl_search.report.page.markup import Html, document, prose, tag
from mtl_search.report.tables.layout import other_settings, shown_method
from mtl_search.result_types import Settings
from mtl_search.store.folder import SearchFolder
from mtl_search.store.optuna.views import study_name

# In the browser, optuna-dashboard 0.21 draws a contour's scores at other trials' params once a trial is pruned.
# Its setting for Optuna's own Python plots avoids that.
_PYTHON_PLOTS = Html('try { localStorage.plotBackendRendering ??= "true" } catch {}')


def start_page(folder: SearchFolder, study_ids: Mapping[str, int]) -> str:
    results = timed_results(read_search(folder)[1])
    badge = [] if results["finished"] else [tag("span", "partial", class_="badge")]
    scores = (
        f"{wording.search_split(results['protocol'])} Δm %",
        f"seeds' {wording.final_split(results)} Δm %",
    )
    head = tag("tr", *(tag("th", each) for each in ("search", "stage", "best settings", *scores, "")))
    table = tag("table", tag("thead", head), tag("tbody", *_rows(results, study_ids)))
    body = tag(
        "main",
        tag("header", tag("h1", results["name"], *badge), prose("p", wording.conclusion(results))),
        *(tag("p", tag("strong", "Warning: "), each) for each in wording.alerts(results)),
        tag("div", table, class_="table"),
        prose("p", f"Lower Δm is better. {wording.delta_m_note(results)}"),
        tag("p", tag("a", "All studies in Optuna's dashboard", href="/dashboard")),
    )
    return document(results["name"], body, tag("script", _PYTHON_PLOTS))


def _rows(results: TimedResults, study_ids: Mapping[str, int]) -> Iterator[Html]:
    """The methods in the study's order, and then the baselines."""

    def row(name: str, stage: str, best: Settings | None, *scores: str) -> Html:
        search, seeds = (
            study_ids.get(study_name(results["name"], name, is_final=each)) for each in (False, True)
        )
        title = tag("strong", name, " ★") if name == results["comparison"]["choice"] else name
        cells = [
            _link(title, search),
            stage,
            _settings(best),
            *scores,
            _link("final seeds", seeds) if seeds else "",
        ]
        return tag("tr", *(tag("td", each) for each in cells))

    for name in results["methods"]:
        method = shown_method(results, name)
        val, test = method["val_delta_m"], results["comparison"]["scores"].get(name)
        scores = "" if val is None else wording.points(val), wording.mean_and_spread(test) if test else ""
        yield row(name, method["stage"], method["best"], *scores)
    for task, best in results["baseline"]["best"].items():
        yield row(f"{SINGLE_TASK}/{task}", "done" if best else "", best, "", "")


def _link(text: str, study_id: int | None) -> str:
    return text if study_id is None else tag("a", text, href=f"/dashboard/studies/{study_id}")


def _settings(best: Settings | None) -> str:
    if best is None:
        return ""
    return (
        f"lr={wording.setting(best['lr'])} wd={wording.setting(best['weight_decay'])} {other_settings(best)}"
    )
