"""The types of what `mtl_search.results` and `mtl_search.run` return. At run time each is a plain dict."""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import ConfigDict, Field, TypeAdapter, with_config
from typing_extensions import TypedDict  # Before Python 3.12, pydantic cannot read typing's.

from mtl_search.core.trainer import Directions, MetricValues
from mtl_search.spec.strategies import StrategyName

Untested = Literal["too-few-seeds", "ahead-on-more-seeds", "leader-lost-seeds", "no-spread"]
Role = Literal["baseline", "search", "final"]
BaselineSource = Literal["train", "values", "mixed", "search", "joint"]


def _doc(description: str) -> Any:
    return Field(description=description)


class Summary(TypedDict):
    """A score over seeds."""

    mean: Annotated[float, _doc("The arithmetic mean.")]
    std: Annotated[float | None, _doc("The sample standard deviation. One seed has none.")]
    values: Annotated[list[float], _doc("The scores, in the order of their seeds.")]


@with_config(ConfigDict(extra="allow"))
class Settings(TypedDict):
    """A run's hyperparameters. Each of the study's lines and of the method's `grid` adds a key."""

    lr: Annotated[float, _doc("The learning rate.")]
    weight_decay: Annotated[float, _doc("The weight decay.")]
    temperature: NotRequired[Annotated[float | Any, _doc("UW-SO's, or any value from a method's `grid`.")]]
    weights: NotRequired[Annotated[dict[str, float], _doc("Scalarization's weights, by task.")]]


class SeedResults(TypedDict):
    seed: Annotated[int, _doc("The seed. All methods get the same ones.")]
    best_epoch: Annotated[int, _doc("The epoch whose weights were tested, from 0.")]
    val_delta_m: Annotated[float, _doc("Its validation Δm.")]
    test_delta_m: Annotated[float | None, _doc("Its test Δm, once the test references are known.")]
    test: Annotated[MetricValues, _doc("Its test metrics, by task. Empty if there is no test split.")]


class BestSoFar(TypedDict):
    settings: Annotated[Settings, _doc("The run's settings.")]
    val_delta_m: Annotated[float, _doc("Its validation Δm.")]
    epochs: Annotated[int, _doc("The epochs that it has trained.")]
    provisional: Annotated[bool, _doc("Whether Δm is against baselines that are still being tuned.")]


class Goal(TypedDict):
    importance: Annotated[dict[str, float], _doc("By task with a metric, its metrics' weight in every Δm.")]
    limits: Annotated[dict[str, float], _doc("By task, the most percent that it may be worse by.")]


class LimitResults(TypedDict):
    """On validation: the mean of the final seeds, or else the winning run."""

    met: Annotated[bool, _doc("Whether every task is within its limit.")]
    excess: Annotated[float, _doc("The points by which tasks are over their limits, summed.")]
    changes: Annotated[dict[str, float], _doc("By task with a limit, the percent by which it is worse.")]


class MethodResults(TypedDict):
    stage: Annotated[str, _doc("The stage that the method's search is in, or `done`.")]
    best: Annotated[Settings | None, _doc("The winning settings.")]
    val_delta_m: Annotated[float | None, _doc("The winning run's validation Δm, or else the final seeds'.")]
    val_metrics: Annotated[MetricValues | None, _doc("The winning run's validation metrics, by task.")]
    test_delta_m: Annotated[Summary | None, _doc("Test Δm over all the method's own `seeds`.")]
    test_metrics: Annotated[dict[str, dict[str, Summary]] | None, _doc("Test metrics over those, by task.")]
    seeds: Annotated[list[SeedResults], _doc("The final seeds that have a test score.")]
    chosen_on_test: Annotated[bool, _doc("Whether test data chose the settings or the epoch.")]
    final_val_delta_m: Annotated[Summary | None, _doc("Validation Δm over its own `seeds`.")]
    lost_seeds: Annotated[int, _doc("How many final seeds ended with no test score.")]
    candidates: Annotated[int, _doc("How many runs the winner was chosen from.")]
    best_so_far: Annotated[BestSoFar | None, _doc("The best run, until there is a winner or if it was cut.")]
    limits: NotRequired[Annotated[LimitResults | None, _doc("Only under limits: how the winner keeps them.")]]


class BaselineResults(TypedDict):
    source: Annotated[
        BaselineSource,
        _doc(
            "Trained here, given in the study, both, or another search's; or `joint`, which is equal weights."
        ),
    ]
    val: Annotated[MetricValues | None, _doc("The validation references, by task.")]
    test: Annotated[MetricValues | None, _doc("The test references, by task.")]
    best: Annotated[dict[str, Settings | None], _doc("The winning settings of each task trained here.")]
    test_delta_m: Annotated[Summary | None, _doc("The references' noise: each seed against their mean.")]
    test_metrics: Annotated[dict[str, dict[str, Summary]] | None, _doc("Those seeds' test metrics, by task.")]
    other_network: Annotated[str | None, _doc("How the references' network or training differs, if it does.")]


class Rival(TypedDict):
    shared_seeds: Annotated[int, _doc("How many of the comparison's `seeds` it has.")]
    p_value: Annotated[float | None, _doc("Of its difference from the leader on those seeds.")]
    test: Annotated[str | None, _doc("The test that gave this p-value.")]
    untested: Annotated[Untested | None, _doc("Why there is no p-value.")]


class Comparison(TypedDict):
    ranked_by: Annotated[Literal["test_delta_m", "val_delta_m"] | None, _doc("Test Δm, if a method has one.")]
    ranking: Annotated[list[str], _doc("The methods, best first. The first is the leader.")]
    margin: Annotated[float | None, _doc("The leader's lead over the second, in points of Δm.")]
    exceeds_seed_noise: Annotated[bool | None, _doc("Whether `p_value` is below `level`.")]
    p_value: Annotated[
        float | None, _doc("The largest among `rivals`; null if an untested one could matter.")
    ]
    level: Annotated[float, _doc("The significance level.")]
    test: Annotated[str | None, _doc("The test that gave `p_value`.")]
    rivals: Annotated[dict[str, Rival], _doc("The leader against each other method with a test score.")]
    not_told_apart: Annotated[list[str], _doc("The rivals that are within seed noise, or untested.")]
    choice: Annotated[
        str | None,
        _doc("The method to use: the best on validation of those nearest to the limits that lost least."),
    ]
    mean_ranks: Annotated[dict[str, float], _doc("Each method's mean rank over the metrics, on `seeds`.")]
    correction: Annotated[str | None, _doc("How the p-values of several rivals became one.")]
    seeds: Annotated[list[int], _doc("The final seeds that the ranking, the margin and the tests rest on.")]
    scores: Annotated[dict[str, Summary], _doc("Each ranked method's test Δm on those seeds.")]
    unranked: Annotated[list[str], _doc("The methods that have a test score, but not on all those seeds.")]
    lost_seeds: Annotated[dict[str, int], _doc("The methods that lost final seeds, and how many.")]
    choice_seeds: Annotated[list[int], _doc("The final seeds that `choice` rests on.")]
    choice_scores: Annotated[dict[str, Summary], _doc("Each candidate's validation Δm on those seeds.")]


class Gain(TypedDict):
    """The winner against the start, on test. Above 0 is better."""

    is_start: Annotated[bool, _doc("Whether the start itself won.")]
    points: Annotated[float, _doc("The start's mean Δm less the winner's.")]
    tasks: Annotated[dict[str, float], _doc("Each task's mean gain, in percent of the start's.")]
    winner_seeds: Annotated[int, _doc("The winner's fresh seeds, or else its own run.")]
    start_seeds: Annotated[int, _doc("The start's own run and its fresh seeds.")]
    p_value: Annotated[float | None, _doc("Of a two-sided t-test. Null where there are too few fresh seeds.")]
    exceeds_seed_noise: Annotated[bool | None, _doc("Whether that is below the comparison's `level`.")]


class BudgetResults(TypedDict):
    runs: Annotated[float | None, _doc("The budget, in full runs of equal weights. A time is converted.")]
    seconds: Annotated[float | None, _doc("The budget, where it is a time.")]
    spent: Annotated[float, _doc("The full runs spent so far.")]
    prices: Annotated[dict[str, float], _doc("What a run of each method that has trained is charged.")]
    start_method: Annotated[str | None, _doc("The method of `search.start`.")]
    start: Annotated[Settings | None, _doc("Its settings.")]
    gain: Annotated[Gain | None, _doc("Once the search has ended, unless the start or the winner was lost.")]


class Run(TypedDict):
    """The fields of a `RunConfig`."""

    method: Annotated[str, _doc("A method's name, or `single-task`.")]
    lr: Annotated[float, _doc("The learning rate.")]
    weight_decay: Annotated[float, _doc("The weight decay.")]
    seed: Annotated[int, _doc("The seed.")]
    epochs: Annotated[int, _doc("The full length of its schedule.")]
    temperature: Annotated[float | None, _doc("UW-SO's temperature.")]
    weights: Annotated[dict[str, float] | None, _doc("Scalarization's weights, by task.")]
    task: Annotated[str | None, _doc("A single-task run's task.")]
    options: Annotated[dict[str, object], _doc("The values of lines that differ from the study's own.")]
    params: NotRequired[Annotated[dict[str, object], _doc("Its values from the method's `grid`.")]]
    method_class: NotRequired[Annotated[str, _doc("The `class` that the study gives the method.")]]
    method_options: NotRequired[Annotated[dict[str, object], _doc("The `options` that the study gives it.")]]


class Divergence(TypedDict):
    losses: Annotated[list[str], _doc("The tasks whose losses were not finite.")]
    metrics: Annotated[list[str], _doc("Or else the metrics that were not, as TASK.METRIC.")]
    epoch: Annotated[int, _doc("The epoch, from 0.")]
    step: Annotated[int | None, _doc("The step within it, if the trainer logs that.")]


class DivergedRun(Run):
    first: Annotated[Divergence, _doc("What was first not finite, and when.")]


class FailedRun(Run):
    error: Annotated[str, _doc("What the run failed with.")]


class Finding(TypedDict):
    code: Annotated[str, _doc("The warning's name, which never changes.")]
    subject: Annotated[str, _doc("The method or baseline that it is about, or empty.")]
    evidence: Annotated[str, _doc("What was seen.")]
    fix: Annotated[str, _doc("What to do.")]


@with_config(ConfigDict(extra="forbid"))
class Results(TypedDict):
    """A search's results. Δm is in percent, and lower is better. What is not known is null."""

    name: Annotated[str, _doc("The study's name.")]
    finished: Annotated[bool, _doc("Whether the search has ended.")]
    strategy: Annotated[StrategyName, _doc("The study's `search.strategy`.")]
    protocol: Annotated[Literal["tuned", "fixed"], _doc("Under `fixed`, test data stands in for validation.")]
    final_seeds: Annotated[int, _doc("How many fresh seeds each winner is to be tested on.")]
    epochs: Annotated[dict[Role, int], Field(min_length=3), _doc("The epochs trained, by kind of run.")]
    metrics: Annotated[Directions, _doc("By task and metric, which way is better.")]
    baseline: Annotated[BaselineResults, _doc("The references of Δm.")]
    methods: Annotated[dict[str, MethodResults], _doc("Each method's winner and scores, by name.")]
    comparison: Annotated[Comparison, _doc("Which method leads, how surely, and which to use.")]
    diverged: Annotated[list[DivergedRun], _doc("The runs whose losses or metrics stopped being finite.")]
    failed: Annotated[list[FailedRun], _doc("The runs that crashed.")]
    warnings: Annotated[list[str], _doc("The findings, as text.")]
    findings: Annotated[list[Finding], _doc("What to know before trusting these numbers.")]
    goal: NotRequired[Annotated[Goal, _doc("Only where the study sets one.")]]
    delta_m_name: NotRequired[
        Annotated[str, _doc("Only where Δm is not the paper's: weighted, against equal weights, or both.")]
    ]
    budget: NotRequired[Annotated[BudgetResults, _doc("Only under `strategy: portfolio`.")]]
    no_test_split: NotRequired[
        Annotated[
            bool, _doc("Only where there is none. Test scores are null, and `comparison` is on validation.")
        ]
    ]


def results_schema() -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **TypeAdapter(Results).json_schema()}
