"""Runs the probes on the `Problem` of a factory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mtl_search.core.evidence import Evidence, Resplit
from mtl_search.core.trainer import ProblemSource
from mtl_search.probes.autocast import refuse_cuda_autocast
from mtl_search.probes.metrics import misused_metrics, worsening_metrics
from mtl_search.probes.refusals import refuse_gradient_methods, refuse_missing_needs
from mtl_search.probes.samples import first_changed, held_out, shared_samples
from mtl_search.probes.schedule import schedule_rates
from mtl_search.probes.split_scales import split_scales
from mtl_search.probes.waits import first_wait
from mtl_search.training.data.splits import Splits
from mtl_search.training.host import TorchHost


class ProbedHost(TorchHost):
    def probe(self, source: ProblemSource) -> Evidence:
        loaded = self._load(self._options)
        splits, problem = loaded.splits, loaded.splits.problem
        settings = replace(self._settings(self._training, splits), most_batches=None)
        prepared = None if self._guarantees.tested_code else self._prepare_anywhere(loaded, settings)
        found = Evidence.from_json(problem.facts)
        with self._naming_the_factory():
            if not self._guarantees.disjoint_splits:
                found = replace(found, shared_samples=shared_samples(splits))
            if prepared is not None:
                refuse_gradient_methods(prepared, source.methods, settings)
                refuse_missing_needs(prepared)
                if source.slow_probes:
                    refuse_cuda_autocast(prepared)
                found = replace(
                    found,
                    device_wait=first_wait(prepared) if source.slow_probes else None,
                    misused_metrics=misused_metrics(prepared),
                    worsening_metrics=list(worsening_metrics(prepared)),
                    scale_gaps=list(split_scales(prepared)),
                    schedule=schedule_rates(problem, source.methods[0], splits.steps_in_an_epoch(settings)),
                )
        return replace(found, resplit=list(self._resplits(splits, source.lines)))

    def _resplits(self, splits: Splits, lines: Mapping[str, Sequence[Any]]) -> Iterator[Resplit]:
        """Calls the factory with each value of the lines that are its options."""
        of_the_factory = {name: values for name, values in lines.items() if name in self._options}
        ours = held_out(splits) if of_the_factory else {}
        for name, values in of_the_factory.items():
            for value in (each for each in values if each != self._options[name]):
                if split := first_changed(ours, held_out(self._build({**self._options, name: value}))):
                    yield Resplit(name, value, split)
                    break
