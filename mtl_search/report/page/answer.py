"""The report's opening: what to use, how sure that is, what it cost, and what to beware of."""

from collections.abc import Iterator, Sequence

from mtl_search.analysis.plan import build_plan
from mtl_search.core.records import Stint
from mtl_search.core.words import count
from mtl_search.report import budget_wording, wording
from mtl_search.report.figures.parts import colours
from mtl_search.report.figures.timeline import without_breaks
from mtl_search.report.page.markup import Html, prose, tag
from mtl_search.report.tables.layout import shown_method
from mtl_search.result_types import Results
from mtl_search.search.state import SearchState
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import LoadedStudy

_MOST_WARNINGS_OPEN = 5
_MOST_WEIGHTS_OPEN = 5
_SURENESS = {True: "A clear lead", False: "Within seed noise", None: "Not tested"}


def answer(loaded: LoadedStudy, state: SearchState, results: Results, stints: Sequence[Stint]) -> Html:
    sureness = _SURENESS[results["comparison"]["exceeds_seed_noise"]]
    if results["comparison"]["exceeds_seed_noise"]:
        sureness += f" on {wording.final_split(results)} for {results['comparison']['ranking'][0]}"
    if "budget" in results:
        sureness = budget_wording.sureness(results["budget"]["gain"])
    cards = (
        choice_card(results),
        _card("How sure", tag("p", sureness, class_="big"), prose("p", wording.verdict(results))),
        _card("What it cost", *_cost(loaded, state, results, stints)),
    )
    return tag(
        "section",
        *_listed("alerts", "Warning", wording.alerts(results)),
        tag("div", *cards, class_="cards"),
        *_listed("notes", "Note", list(wording.caveats(results))),
        *_listed("warnings", "Warning", wording.warnings(results)),
        id="answer",
    )


def choice_card(results: Results) -> Html:
    heading = "What to use" if results["finished"] else "Best so far"
    methods = {name: shown_method(results, name) for name in results["methods"]}
    on_val = {name: each["val_delta_m"] for name, each in methods.items() if each["val_delta_m"] is not None}
    comparison, split = results["comparison"], wording.search_split(results["protocol"])
    chosen = comparison["choice"] or min(on_val, key=on_val.__getitem__, default=None)
    if chosen is None or (best := methods[chosen]["best"]) is None:
        return _card(heading, tag("p", "No winner" if results["finished"] else "No winner yet", class_="big"))
    on_seeds = None if "budget" in results else comparison["choice_scores"].get(chosen)
    score = wording.mean_and_spread(on_seeds) if on_seeds else wording.points(on_val[chosen])
    delta_m = wording.delta_m_name(results)
    label = f"chosen by {split} {delta_m}{wording.on_seeds(results, comparison['choice_seeds'])}"
    facts = [(label, f"{score} %")]
    if (on_test := comparison["scores"].get(chosen)) and split != wording.final_split(results):
        label = f"test {delta_m}{wording.on_seeds(results, comparison['seeds'])}"
        facts.append((label, f"{wording.mean_and_spread(on_test)} %"))
    if limits := methods[chosen].get("limits"):
        facts.append(("limits", "met" if limits["met"] else "not met"))
    facts += [(name, wording.setting(value)) for name, value in best.items() if name != "weights"]
    weights = [(f"weight of {task}", f"{each:.4g}") for task, each in best.get("weights", {}).items()]
    content = [_facts(facts + weights)]
    if len(weights) > _MOST_WEIGHTS_OPEN:
        folded = tag("details", tag("summary", f"{len(weights)} task weights"), _facts(weights))
        content = [_facts(facts), folded]
    if why := wording.why_not_the_leader(results):
        content.append(tag("p", why))
    return _card(heading, tag("p", swatch(colours(methods)[chosen]), chosen, class_="big"), *content)


def swatch(colour: str) -> Html:
    return tag("span", class_="swatch", style=f"background: {colour}")


def _card(heading: str, *content: Html) -> Html:
    return tag("div", tag("h2", heading), *content, class_="card")


def _cost(
    loaded: LoadedStudy, state: SearchState, results: Results, stints: Sequence[Stint]
) -> Iterator[Html]:
    epochs = sum(results["epochs"].values())
    yield tag("p", count(epochs, "epoch"), "" if results["finished"] else " so far", class_="big")
    seconds = sum(record.seconds for record in state.records.values())
    facts = [("runs", f"{len(state.records):,}"), ("training time", wording.duration(seconds))]
    if "budget" in results:
        facts.append(("budget", budget_wording.spent(results["budget"])))
    if stints:
        elapsed = max(start + each.ended - each.started for start, each in without_breaks(stints)[0])
        facts.append(("elapsed", wording.duration(elapsed)))
    yield _facts(facts)
    yield tag("p", " ".join(_savings(loaded, state, epochs)))


def _savings(loaded: LoadedStudy, state: SearchState, epochs: int) -> Iterator[str]:
    wanted = [record for key in state.needs if (record := state.records.get(key))]
    if pruned := [record for record in wanted if state.status(record) == "pruned"]:
        skipped = sum(record.run.epochs - record.epochs for record in pruned)
        yield f"Pruning {count(len(pruned), 'run')} saved {count(skipped, 'epoch')}."
    else:
        yield "No run was pruned."
    if state.finished and strategy_of(state.study).prunes:
        unpruned = build_plan(loaded, state.scoring.directions)["unpruned_epochs"]
        if unpruned and (most := sum(unpruned.values())) > epochs:
            yield f"An exhaustive search trains up to {most:,}, {most / max(1, epochs):.2f}× as many."
    if left := sum(record.epochs for key, record in state.records.items() if key not in state.needs):
        yield f"{count(left, 'epoch')} went to runs that the study no longer asks for."


def _facts(facts: Sequence[tuple[str, str]]) -> Html:
    return tag("dl", *(each for name, value in facts for each in (tag("dt", name), tag("dd", value))))


def _listed(name: str, noun: str, lines: Sequence[str]) -> Iterator[Html]:
    if not lines:
        return
    items = [prose("li", line) for line in lines]
    first, rest = items[:_MOST_WARNINGS_OPEN], items[_MOST_WARNINGS_OPEN:]
    more = [tag("details", tag("summary", f"{len(rest)} more"), tag("ul", *rest))] if rest else []
    heading = tag("h2", noun + "s" * (len(lines) > 1))
    yield tag("div", heading, tag("ul", *first), *more, id=name, class_="box")
