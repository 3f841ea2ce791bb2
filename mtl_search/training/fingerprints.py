"""Digests by which a resumed search recognises a problem that gives no `fingerprint`."""

import hashlib

from torch import nn

from mtl_search.core.digest import json_digest
from mtl_search.training.data.splits import Splits
from mtl_search.training.nested import raw_bytes, tensors
from mtl_search.training.network.building import make_network
from mtl_search.training.problem import SPLITS, Problem, stated_length
from mtl_search.training.seeding import reseed

_SAMPLES_OF_A_DATA_SET = 64


def outline(problem: Problem) -> str:
    """Of the splits' sizes and the network's shapes. A change in these is certain, and is refused."""
    sizes = [
        {task: stated_length(data) for task, data in problem.data_sets(split).items()}
        if problem.has_data_by_task
        else problem.samples(split)
        for split in SPLITS
    ]
    parameters = make_network(problem, list(problem.tasks)).parameters()
    shapes = sorted(list(each.shape) for each in parameters if not nn.parameter.is_lazy(each))
    return json_digest([sizes, shapes])[:16]


def sample_digest(splits: Splits) -> str:
    """Of a few samples, as all could take hours. It only warns: computed data can differ between processors."""
    digest = hashlib.sha256()
    for split in SPLITS:
        for source in splits.sources(split):
            reseed("fingerprint")
            for sample in source.few(_SAMPLES_OF_A_DATA_SET):
                for tensor in tensors(sample):
                    digest.update(raw_bytes(tensor))
    return digest.hexdigest()[:16]
