"""`strategy: given`: no search, but fresh seeds of the study's settings. A baseline with none is tuned."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mtl_search.core.methods import EQUAL, Method
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.core.trainer import Directions
from mtl_search.search.axes.space import Space
from mtl_search.search.strategies.exhaustive import Exhaustive
from mtl_search.spec.places import Places
from mtl_search.spec.section import error_at
from mtl_search.spec.task_checks import require_exactly, require_known


class Given(Exhaustive):
    searches = False

    def methods(self) -> dict[str, Method]:
        return {name: each for name, each in super().methods().items() if name in self.study.search.given}

    def validate(self) -> None:
        if not self.methods():
            raise error_at("search", "given", message="`strategy: given` needs settings for one of `methods`")
        if self.study.baseline == "joint" and EQUAL not in self.methods():
            raise error_at("search", "given", message=f"`baseline: joint` needs settings for `{EQUAL}`")

    def check_tasks(self, directions: Directions, places: Places) -> None:
        given = self.study.search.given
        known = [SINGLE_TASK, *(f"{SINGLE_TASK}/{task}" for task in directions if directions[task])]
        require_known(
            [name for name in given if name.startswith(SINGLE_TASK)], known, places, ("search", "given")
        )
        for name, settings in given.items():
            if settings.weights is not None:
                require_exactly(settings.weights, directions, places, ("search", "given", name, "weights"))

    def given_run(self, space: Space) -> RunConfig | None:
        given, method = self.study.search.given, space.method
        if (settings := given.get(f"{method.name}/{space.start.task}", given.get(method.name))) is None:
            return None
        fields, run = settings.model_dump(), space.start
        for line in space.lines:
            run = line.moved(run, fields["params"].pop(line.setting, line.written[0]))
        if method.grid and not method.axis:
            only = {name: values[0] for name, values in method.grid.items() if len(values) == 1}
            named = {"temperature": fields.pop("temperature")} if settings.temperature is not None else {}
            fields["params"] = only | named | fields["params"]
        return replace(run, **fields)

    def costliest_scores(self, tasks: Sequence[str]) -> Mapping[str, float]:
        return {}
