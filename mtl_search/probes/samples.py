"""Which samples the splits hold, as far as a few seconds can tell."""

import time
from collections.abc import Hashable, Iterator
from itertools import combinations, islice
from operator import itemgetter
from typing import Any, NamedTuple

from torch.utils.data import Subset

from mtl_search.core.evidence import SharedSamples
from mtl_search.training.batches import BatchSource
from mtl_search.training.data.source import Source
from mtl_search.training.data.splits import Splits
from mtl_search.training.nested import digest_of, map_tensors, tensors
from mtl_search.training.problem import SPLITS, is_stream, stated_length
from mtl_search.training.seeding import CPU, reseed, rng_restored

_MOST_SAMPLES = 50_000
_MOST_SECONDS = 5.0
_COMPARED_UNDER_A_LINE = 500
_BATCH = 64
_EXAMPLES = 3
_FEW_IDS = 4


class Sample(NamedTuple):
    inputs: bytes
    targets: bytes
    target_shapes: tuple[tuple[int, ...], ...]
    is_a_few_ids: bool


Contents = tuple[int | None, list[Sample]]
"""A data set's length and first samples."""


def shared_samples(splits: Splits) -> list[SharedSamples]:
    found = []
    sources = [source for split in SPLITS for source in splits.sources(split)]
    contents = {source: _samples(source, _MOST_SAMPLES) for source in sources}
    for first, second in combinations(sources, 2):
        if first.place.task != second.place.task:
            continue
        by_origin = _overlap(_origins(first.data), _origins(second.data))
        ours, theirs = contents[first], contents[second]
        pairs, compared = (
            (by_origin, len(second.data)) if by_origin else (_overlap(ours, theirs), len(theirs))
        )
        if by_origin or (pairs and not _recur_by_chance(ours, theirs, len(pairs))):
            names = first.place.split, second.place.split
            found.append(SharedSamples(names, first.place.task, len(pairs), compared, pairs[:_EXAMPLES]))
    return found


def held_out(splits: Splits) -> dict[str, Contents]:
    """Each validation and test set, by its name."""
    sources = (source for split in SPLITS[1:] for source in splits.sources(split))
    return {
        str(each.place): (stated_length(each.data), _samples(each, _COMPARED_UNDER_A_LINE))
        for each in sources
    }


def first_changed(ours: dict[str, Contents], theirs: dict[str, Contents]) -> str | None:
    return next((name for name in ours if not _are_the_same(ours[name], theirs.get(name, (0, [])))), None)


def _are_the_same(ours: Contents, theirs: Contents) -> bool:
    """A line may change how the samples are presented: their inputs, their targets, or their size."""
    pairs = list(zip(ours[1], theirs[1], strict=False))
    is_resized = {one.target_shapes for one in ours[1]}.isdisjoint(other.target_shapes for other in theirs[1])
    return ours[0] == theirs[0] and (
        is_resized
        or sorted(ours[1]) == sorted(theirs[1])
        or all(one.inputs == other.inputs for one, other in pairs)
        or all(one.targets == other.targets and one.target_shapes for one, other in pairs)
    )


def _recur_by_chance(ours: list[Sample], theirs: list[Sample], shared: int) -> bool:
    """Copies are no leak where the data has few possible samples.

    That shows in a split that is mostly repeats, or in pairs such as user and item that recur within a split as often.
    """
    repeats = [(len(each) - len(set(each)), len(each)) for each in (ours, theirs)]
    expected = len(ours) * len(theirs) * max(2 * count / size**2 for count, size in repeats)
    is_mostly_repeats = any(count >= size / 2 for count, size in repeats)
    return ours != theirs and (is_mostly_repeats or (ours[0].is_a_few_ids and shared <= 2 * expected))


def _overlap(first: list[Any], second: list[Any]) -> list[tuple[int, int]]:
    places: dict[Hashable, int] = {each: index for index, each in reversed(list(enumerate(first)))}
    return [(places[each], index) for index, each in enumerate(second) if each in places]


def _origins(data: Any) -> list[tuple[int, int]]:
    """Each sample's index in the data set that it was cut from. That shows a leak under any augmentation."""
    if isinstance(data, Subset):
        whole = _origins(data.dataset)
        return [whole[int(index)] for index in data.indices]
    return (
        [(id(data), index) for index in range(stated_length(data) or 0)]
        if hasattr(data, "__getitem__")
        else []
    )


def _samples(source: Source, most: int) -> list[Sample]:
    samples, deadline = [], time.process_time() + _MOST_SECONDS
    with rng_restored():
        # By the split, or two that draw their samples afresh would seem to hold the same ones.
        reseed("examination", source.place.split)
        for inputs, targets in islice(_items(source, most), most):
            shapes = tuple(tuple(each.shape[1:]) for each in tensors(targets))
            parts = list(tensors(inputs))
            is_a_few_ids = 0 < sum(each.numel() for each in parts) <= _FEW_IDS and not any(
                each.is_floating_point() for each in parts
            )
            samples.append(Sample(digest_of([inputs]), digest_of([targets]), shapes, is_a_few_ids))
            if time.process_time() > deadline:
                break
    return samples


def _items(source: Source, most: int) -> Iterator[tuple[Any, Any]]:
    """Batches of one."""
    data, tasks = source.data, list(source.place.problem.tasks)
    if is_stream(data):
        yield from source.few(most)
    elif isinstance(data, BatchSource):
        for batch in source.in_order(_BATCH, None, tasks, CPU):
            for row in range(len(next(tensors(batch), ()))):
                yield map_tensors(itemgetter(slice(row, row + 1)), batch)
    else:
        for index in range(len(data)):
            yield source.place.unpack(source.collate([data[index]]), tasks, CPU)
