"""Which parameters the tasks share, and where each lies in the Jacobian."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError
from mtl_search.weighting.gradients.tasks import Gradients

_SAMPLES = 16


class SharedParameters(nn.Module):
    """The parameters named by `share`, or else those that have had a nonzero gradient from two tasks in one step.

    The gradients' values decide, since in the graph of a compiled network every task reaches every parameter. Each
    shared parameter keeps its place among the Jacobian's columns for good, so that a method's state still fits when a
    task or a layer is absent from a batch. A state dict cannot refer to parameters, so it holds their fingerprints.
    """

    def __init__(self) -> None:
        super().__init__()
        self._are_named = False
        self._sizes: list[int] = []
        self._places: dict[Tensor, int] = {}
        self._missing: dict[int, Tensor] = {}
        """Place -> fingerprint, for the parameters of a loaded state that have not been seen since."""

    def name(self, parameters: Iterable[Tensor]) -> None:
        named = list(dict.fromkeys(parameters))
        if not named or not all(isinstance(each, Tensor) and each.is_leaf for each in named):
            raise InputError("`share` needs one or more parameters, such as `network.trunk.parameters()`.")
        self._are_named, self._missing = True, {}
        self._sizes = [size_of(each) for each in named]
        self._places = {each: place for place, each in enumerate(named)}

    def find(self, gradients: Sequence[Gradients], losses: Tensor) -> list[Tensor]:
        """The shared parameters that this step reaches."""
        reach = Counter(leaf for task in gradients for leaf in task)
        if not self._are_named:
            # Inputs can be leaves too, as where a loss holds derivatives by them.
            leaves: list[Tensor] = [leaf for leaf in reach if isinstance(leaf, nn.Parameter)] or list(reach)
            new = [leaf for leaf in leaves if leaf not in self._places]
            if self._missing:
                self._recognise(sorted(new, key=lambda leaf: reach[leaf] < 2))
            self._add_if_shared(
                [leaf for leaf in new if reach[leaf] > 1 and leaf not in self._places], gradients
            )
        found = [leaf for leaf in self._places if leaf in reach]
        may_share = not self._are_named and (self._sizes or any(reach[each] > 1 for each in leaves))
        if not found and not may_share and len(losses) > 1 and losses.all():
            raise InputError(nothing_shared(are_named=self._are_named))
        return found

    def _recognise(self, leaves: list[Tensor]) -> None:
        for leaf in leaves:
            fingerprint = _fingerprint(leaf)
            place = next((place for place, saved in self._missing.items() if saved.equal(fingerprint)), None)
            if place is not None:
                self._places[leaf] = place
                del self._missing[place]

    def _add_if_shared(self, leaves: list[Tensor], gradients: Sequence[Gradients]) -> None:
        """This waits for the device, but in most networks the first step leaves no parameter undecided."""
        if not leaves:
            return
        counts = [sum(task[leaf].to_dense().any() for task in gradients if leaf in task) for leaf in leaves]
        # On `meta` there are no values, so the graph decides.
        known = [2] * len(leaves) if leaves[0].is_meta else torch.stack(counts).tolist()  # type: ignore[arg-type]
        for leaf, count in zip(leaves, known, strict=True):
            if count > 1:
                # A place is left over if the network was changed between saving and loading.
                free = (place for place in self._missing if self._sizes[place] == size_of(leaf))
                self._places[leaf] = place = next(free, len(self._sizes))
                if self._missing.pop(place, None) is None:
                    self._sizes.append(size_of(leaf))

    def jacobian(self, gradients: Sequence[Gradients], shared: list[Tensor]) -> Tensor:
        """A row for each task, in at least float32. It takes what it uses out of `gradients`."""
        dtype = reduce(torch.promote_types, {each.dtype.to_real() for each in shared}, torch.float32)
        jacobian = torch.empty(len(gradients), sum(self._sizes), dtype=dtype, device=shared[0].device)
        for row, task in zip(jacobian, gradients, strict=True):
            parts = {self._places[leaf]: flattened(task.pop(leaf)) for leaf in shared if leaf in task}
            sizes = enumerate(self._sizes)
            torch.cat([parts[at] if at in parts else row.new_zeros(size) for at, size in sizes], out=row)
        return jacobian

    def split(self, update: Tensor, shared: list[Tensor]) -> Gradients:
        parts = update.split_with_sizes(self._sizes)
        return {leaf: shaped_like(leaf, parts[self._places[leaf]]) for leaf in shared}

    def get_extra_state(self) -> Tensor:
        by_place = {place: _fingerprint(leaf) for leaf, place in self._places.items()} | self._missing
        return torch.stack([by_place[place] for place in sorted(by_place)]) if by_place else torch.empty(0)

    def set_extra_state(self, state: Tensor) -> None:
        if not self._are_named:
            self._missing = dict(enumerate(state.cpu()))
            self._sizes = [int(fingerprint[0]) for fingerprint in self._missing.values()]
            self._places = {}


def nothing_shared(*, are_named: bool) -> str:
    cause = "reach none of the parameters named as shared" if are_named else "share no parameter"
    return (
        f"The tasks' losses {cause}, so a method that combines their gradients would train as equal "
        "weights do. Check that the shared layers are not frozen and the losses not detached, or use a "
        "method that weights losses."
    )


def _fingerprint(parameter: Tensor) -> Tensor:
    """Its size and a few of its values."""
    values = flattened(parameter.detach())
    positions = torch.arange(_SAMPLES) * len(values) // _SAMPLES
    samples = values[positions] if len(values) else torch.zeros(_SAMPLES)
    return torch.cat([torch.tensor([len(values)], dtype=torch.float64), samples.cpu().double()])


def size_of(parameter: Tensor) -> int:
    return parameter.numel() * (2 if parameter.is_complex() else 1)


def flattened(tensor: Tensor) -> Tensor:
    if tensor.is_sparse:
        tensor = tensor.to_dense()
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).reshape(-1)


def shaped_like(parameter: Tensor, flat: Tensor) -> Tensor:
    if parameter.is_complex():
        flat = torch.complex(flat[0::2], flat[1::2])
    return flat.view(parameter.shape)
