"""The words and number formats that the tables and the report share."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from mtl_search.core.finding import Finding
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.words import count, listed
from mtl_search.diagnosis import budget, goal, winner_in_doubt
from mtl_search.report import budget_wording
from mtl_search.result_types import Results, Summary
from mtl_search.spec.strategies import strategy_class
from mtl_search.spec.study import Study

MISSING = "-"

_ALERTS = (winner_in_doubt.CODE, goal.LIMITS_NOT_MET, budget.CODE)
_MOST_NAMED = 9
_LONGEST_WORD = 60


def breakable(text: str) -> str:
    """Lets a line break between the numbers of a long list of weights."""
    return " ".join(
        word.replace("/", "/ ") if len(word) > _LONGEST_WORD else word for word in text.split(" ")
    )


def points(value: float, sign: str = "+") -> str:
    """A Δm, or with no `sign` a distance between two."""
    return format(value, f"{sign}z.2f" if abs(value) < 1e6 else f"{sign}.2e")


def mean_and_spread(summary: Summary) -> str:
    return points(summary["mean"]) + ("" if summary["std"] is None else f" ± {points(summary['std'], '')}")


def metric_format(values: Iterable[float]) -> str:
    """One format for a metric's values, which keeps four digits of the largest and three of the smallest."""
    exponents = [math.floor(math.log10(abs(value))) for value in values if value] or [0]
    if min(exponents) < -4 or max(exponents) > 6:
        return ".3e"
    return f".{max(0, 3 - max(exponents), 2 - min(exponents))}f"


def setting(value: object) -> str:
    """A setting as a study file would have it, such as 5e-4; task weights as 0.8/0.1/0.1."""
    if isinstance(value, Mapping) and all(isinstance(each, float) for each in value.values()):
        return "/".join(f"{each:.4g}" for each in value.values())
    if not isinstance(value, float):
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if value == 0 or abs(value) >= 0.1:
        return f"{value:.6g}"
    digits, exponent = f"{value:.5e}".split("e")
    return f"{digits.rstrip('0').rstrip('.')}e{int(exponent)}"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:.1f} days"


def seconds(value: float) -> str:
    return f"{value:.3f}" if value < 1 else f"{value:.1f}"


def search_split(protocol: str) -> str:
    """The data that scored each epoch."""
    return "test" if protocol == "fixed" else "validation"


def final_split(results: Results) -> str:
    """The data that scored the final seeds."""
    return "validation" if results.get("no_test_split") else "test"


def metrics_split(results: Results) -> str:
    """The data that the table's metrics come from."""
    return final_split(results) if compares_seeds(results) else search_split(results["protocol"])


def compares_seeds(results: Results) -> bool:
    """Whether the rows are those of final seeds. Under a budget only the winner has any."""
    return bool(results["final_seeds"]) and "budget" not in results


def has_unshared_seeds(results: Results) -> bool:
    """Whether the ranking leaves out any test score."""
    comparison = results["comparison"]
    return bool(comparison["unranked"]) or any(
        len(results["methods"][name]["seeds"]) > len(comparison["seeds"]) for name in comparison["scores"]
    )


def title(results: Results) -> str:
    wanted, seeds = results["final_seeds"], results["comparison"]["seeds"]
    split = final_split(results)
    scores = (
        f"{split} scores of 1 final seed" if wanted == 1 else f"{split} scores, mean of {wanted} final seeds"
    )
    if "budget" in results:
        scores = "each method's best run in the race"
    elif not wanted:
        scores = f"{search_split(results['protocol'])} scores of the search's own seed"
    elif short := [
        f"{name}: {len(each['seeds'])} of {wanted}"
        for name, each in results["methods"].items()
        if each["lost_seeds"] or 0 < len(each["seeds"]) < wanted
    ]:
        which = f"the {count(len(seeds), 'final seed')} that every ranked method has"
        scores = f"{split} scores, mean of {which if seeds else 'the final seeds that have one'} ({', '.join(short)})"
    return f"{results['name']}{'' if results['finished'] else ' (partial)'}: {scores}"


def is_joint(results: Results) -> bool:
    return results["baseline"]["source"] == "joint"


def reference_name(results: Results) -> str:
    return "equal weights" if is_joint(results) else "single-task runs"


def delta_m_name(results: Results) -> str:
    """For labels."""
    return results.get("delta_m_name", "Δm")


def delta_m_note(study: Results | Study) -> str:
    """How Δm differs from the paper's. Empty where it does not."""
    if isinstance(study, Study):
        joint, importance = study.baseline == "joint", study.goal.importance
    else:
        joint, importance = is_joint(study), study["goal"]["importance"] if "goal" in study else {}
    ways = ["against equal weights (the best run of ew)"] if joint else []
    if weights := [f"{task} × {each:g}" for task, each in importance.items() if each != 1]:
        ways.append(f"weighted by the goal's importances ({listed(weights, _MOST_NAMED)})")
    return f"Δm here is {' and '.join(ways)}, so it is not the paper's Δm." if ways else ""


def legend(results: Results) -> str:
    mean = "weighted mean" if delta_m_name(results).startswith("weighted") else "mean"
    sentences = [
        f"Δm is the {mean} change of all metrics against {reference_name(results)}, and lower is better."
    ]
    if has_unshared_seeds(results):
        sentences.append(
            "Own seeds Δm is on all the seeds that a method has, so it does not compare methods."
        )
    if "budget" in results:
        seeds = results["final_seeds"]
        tested = f"the mean of {count(seeds, 'fresh seed')}" if seeds else "that of its own run"
        sentences.append("The metrics are those of validation.")
        sentences.append(f"The winner's {final_split(results)} Δm is {tested}.")
    elif results["final_seeds"] and results["protocol"] != "fixed":
        was_given = any(each["seeds"] and not each["candidates"] for each in results["methods"].values())
        source = "the final seeds' mean, where nothing was searched" if was_given else "the search's own seed"
        sentences.append(f"Val Δm is {source}.")
    if len(results["methods"]) > 1:
        sentences.append("Rank is the mean over the metrics.")
    if results["final_seeds"] > 1:
        sentences.append("± is the standard deviation over seeds.")
    return " ".join(sentences)


def verdict(results: Results) -> str:
    """Who leads, on which seeds, and how sure that is."""
    if "budget" in results:
        return budget_wording.verdict(results, results["budget"], final_split(results))
    comparison = results["comparison"]
    lost = ", ".join(f"{name} lost {number}" for name, number in comparison["lost_seeds"].items())
    sentences = [_lead(results)]
    if lost:
        sentences.append(f"Of {count(results['final_seeds'], 'final seed')}, {lost}.")
    if unranked := ", ".join(comparison["unranked"]):
        sentences.append(
            f"Not ranked, for too few seeds in common, and shown on their own seeds: {unranked}."
        )
    return " ".join(sentences)


def _lead(results: Results) -> str:
    comparison = results["comparison"]
    ranking, margin, p_value = comparison["ranking"], comparison["margin"], comparison["p_value"]
    so_far = "" if results["finished"] else " so far"
    if not ranking:
        return "No method has a score." if results["finished"] else "No method has a winner so far."
    if margin is None:
        only = "that can be ranked" if comparison["unranked"] else "with a score"
        return f"{ranking[0]} is the only method {only}{so_far}, so there is no margin to test."
    size = f"{margin:.1g}" if margin < 0.005 else points(margin, "")
    lead = f"{ranking[0]} leads {ranking[1]}{so_far} by {size} points of Δm"
    if margin == 0:
        lead = f"{ranking[0]} ties with {ranking[1]}{so_far}"
    if comparison["ranked_by"] == "val_delta_m":
        fix = "" if results["final_seeds"] else " Resume with `--set final_seeds=5` to measure it."
        split = search_split(results["protocol"])
        return f"{lead} on {split} data. With no final seed scored, seed noise is not known.{fix}"
    lead += on_seeds(results, comparison["seeds"])
    untested = _why_untested(results)
    if p_value is None:
        return f"{lead}. Whether that exceeds seed noise cannot be tested: {untested}."
    shown = "p<0.001" if p_value < 0.001 else f"p={p_value:.3f}"
    test = f"({'; '.join(filter(None, (shown, comparison['test'], comparison['correction'])))})"
    if comparison["exceeds_seed_noise"]:
        return f"{lead}, which exceeds seed noise {test}."
    close = ", ".join(
        name for name in comparison["not_told_apart"] if not comparison["rivals"][name]["untested"]
    )
    rest = f" The rest cannot be tested: {untested}." if untested else ""
    return f"{lead}. Its lead over {close} is within seed noise {test}.{rest}"


def on_seeds(results: Results, seeds: Sequence[int]) -> str:
    """Words to put after a score that rests on only some of the final seeds."""
    is_part = 0 < len(seeds) < results["final_seeds"]
    return f" on seed{'s' * (len(seeds) > 1)} {', '.join(map(str, seeds))}" if is_part else ""


def choice(results: Results) -> str:
    """What to use. Empty where the verdict has said all there is."""
    comparison, why_not_leader = results["comparison"], why_not_the_leader(results)
    chosen, split = comparison["choice"], search_split(results["protocol"])
    if (
        chosen is None
        or "budget" in results
        or not (why_not_leader or (comparison["rivals"] and split != "test"))
    ):
        return ""
    among = ", of the methods that lost the fewest" if comparison["lost_seeds"] else ""
    if limits := results["methods"][chosen].get("limits"):
        among = f", of the methods {'within' if limits['met'] else 'nearest to'} the limits"
    if chosen not in comparison["choice_scores"]:
        return f"What to use: {chosen}, which does best on {split}{among}. {why_not_leader}"
    score = mean_and_spread(comparison["choice_scores"][chosen]) + on_seeds(
        results, comparison["choice_seeds"]
    )
    return (
        f"What to use: {chosen}, whose final seeds do best on {split}{among} (Δm {score}). {why_not_leader}"
    )


def why_not_the_leader(results: Results) -> str:
    """Empty where the method to use is the one that leads."""
    comparison = results["comparison"]
    chosen, leader = comparison["choice"], next(iter(comparison["ranking"]), None)
    if chosen is None or leader is None or chosen == leader:
        return ""
    is_on_test, lost = comparison["ranked_by"] == "test_delta_m", comparison["lost_seeds"]
    ours, theirs = (results["methods"][name].get("limits") for name in (chosen, leader))
    if "budget" in results:
        return f"{leader} has a better Δm, but is further over the limits."
    if ours and theirs and theirs["excess"] > ours["excess"]:
        why = f"it is {points(theirs['excess'], '')} points over the limits"
    elif lost.get(leader, 0) > lost.get(chosen, 0):
        why = f"it lost {lost[leader]} of {results['final_seeds']} final seeds, and may fail again"
    elif leader not in comparison["choice_scores"]:
        why = f"it has too few final seeds in common with {chosen}"
    else:
        score = mean_and_spread(comparison["choice_scores"][leader])
        why = f"its final seeds do no better on {search_split(results['protocol'])} (Δm {score})"
        if is_on_test and results["protocol"] != "fixed":
            why += ", and choosing by test scores would make them optimistic"
    where = "on test" if is_on_test else "on the search's own seed"
    return f"{leader} ranks first {where} but is not chosen, because {why}."


def conclusion(results: Results) -> str:
    return f"{verdict(results)} {choice(results)}".rstrip()


def reference_noise(results: Results) -> str:
    noise = results["baseline"]["test_delta_m"]
    if noise is None or noise["std"] is None:
        return (
            "Each reference is one run, whose luck shifts every Δm alike, so a Δm cannot be told from 0. "
            f"`--set baseline_seeds=5` measures that noise{', in a budget with room for it' * ('budget' in results)}."
        )
    seeds = len(noise["values"])
    return (
        f"The references vary by ± {points(noise['std'], '')} points of Δm between their {seeds} seeds, so where 0 "
        f"lies is itself uncertain by about ± {points(noise['std'] / math.sqrt(seeds), '')}."
    )


def _why_untested(results: Results) -> str:
    if results["final_seeds"] == 1:
        return "one seed has no spread"
    comparison, wanted = results["comparison"], results["final_seeds"]
    scored = len(results["methods"][comparison["ranking"][0]]["seeds"])
    reasons = {
        "leader-lost-seeds": f"only {scored} of its {wanted} seeds have a score",
        "too-few-seeds": "it shares fewer than two scored seeds with {} in this ranking",
        "ahead-on-more-seeds": "it is behind {} on all the seeds that both have",
        "no-spread": "every seed gave the same score. Check that the trainer uses `run.seed`",
    }
    return "; ".join(
        reason.format(", ".join(names))
        for code, reason in reasons.items()
        if (names := [name for name, each in comparison["rivals"].items() if each["untested"] == code])
    )


def caveats(results: Results) -> Iterator[str]:
    """What must be said wherever the numbers go."""
    methods, baseline, comparison = results["methods"], results["baseline"], results["comparison"]
    if note := delta_m_note(results):
        yield note
    if limits := results["goal"]["limits"] if "goal" in results else None:
        most = listed((f"{task} {limit:g}%" for task, limit in limits.items()), _MOST_NAMED)
        split = search_split(results["protocol"])
        yield f"The limits, on how much worse than its reference a task may be on {split}: {most}."
    if not results["finished"]:
        going = [f"{name} ({each['stage']})" for name, each in methods.items() if each["stage"] != "done"]
        going += ["the single-task runs"] if baseline["test"] is None and not is_joint(results) else []
        yield f"Partial results: the search has not finished {', '.join(going)}. The ranking may change."
    if "budget" in results:
        yield from budget_wording.caveats(results, results["budget"])
    so_far = {name: each["best_so_far"] for name, each in methods.items() if each["best_so_far"]}
    if so_far and not results["finished"]:
        trained = ", ".join(f"{name} after {count(each['epochs'], 'epoch')}" for name, each in so_far.items())
        is_provisional = any(each["provisional"] for each in so_far.values())
        against = ", against the baselines' best runs so far" if is_provisional else ""
        yield f"These rows show the best run so far{against}: {trained}."
    scores = [*comparison["scores"].values(), *(each["test_delta_m"] for each in methods.values())]
    if min((each["mean"] for each in scores if each), default=0) > 0 and not is_joint(results):
        yield "No method beats the single-task references on average: every mean Δm here is above 0."
    if any(scores) and baseline["best"] and not results.get("no_test_split"):
        yield reference_noise(results)
    if comparison["ranking"] and not results["final_seeds"] and "budget" not in results:
        yield "These are the scores that the settings were chosen by, so they are optimistic."
    if other := baseline["other_network"]:
        yield f"The references come from another network or training ({other}), and Δm includes that difference."
    if baseline["source"] == "values":
        yield "The single-task values are given in the study, and were not measured by this search."
    if baseline["source"] == "mixed":
        known = baseline["val"] or results["metrics"]
        given = [task for task in results["metrics"] if known.get(task) and task not in baseline["best"]]
        yield f"The single-task values of {', '.join(given)} are given in the study, and were not measured here."
    if baseline["source"] == "search":
        yield "The single-task values are those of another search."
    if not strategy_class(results["strategy"]).searches:
        yield "The settings are given in the study, and were not searched."
    if results["protocol"] == "fixed":
        yield "Fixed protocol: each score is a mean over the last epochs, on test data."
    if chosen := [name for name, each in methods.items() if each["chosen_on_test"]]:
        yield f"Optimistic, since their settings were chosen on test data: {', '.join(chosen)}."


def findings(results: Results) -> list[Finding]:
    return [Finding(**each) for each in results["findings"]]


def alerts(results: Results) -> list[str]:
    """The warnings that come before the table."""
    return _merged(each for each in findings(results) if each.code in _ALERTS)


def warnings(results: Results) -> list[str]:
    """All the others."""
    return _merged(each for each in findings(results) if each.code not in _ALERTS)


def _merged(findings: Iterable[Finding]) -> list[str]:
    """Each with its code. One that holds for several methods, or several tasks, is said once."""
    shared: dict[tuple[str, Finding], list[str]] = {}
    for finding in findings:
        kind = f"{SINGLE_TASK} " if finding.subject.startswith(SINGLE_TASK) else ""
        shared.setdefault((kind, finding._replace(subject="")), []).append(finding.subject.removeprefix(kind))
    return [
        breakable(finding._replace(subject=kind + listed(names, _MOST_NAMED)).with_code())
        for (kind, finding), names in shared.items()
    ]
