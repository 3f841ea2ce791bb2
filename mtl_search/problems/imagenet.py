"""ImageNet weights for a ResNet backbone, from torchvision or from a file."""

import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor
from torchvision.models import get_model_weights

from mtl_search.core.errors import InputError
from mtl_search.models.deeplab import dilated_resnet


def backbone_weights(name: str, file: str | None) -> dict[str, Tensor]:
    """A checked state dict for `dilated_resnet(name)`."""
    published = get_model_weights(name)["IMAGENET1K_V1"]
    fix = f"Fetch {published.url} and set `problem.backbone_weights` to that file."
    try:
        loaded = _download(published) if file is None else torch.load(file, "cpu", weights_only=True)
    except Exception as error:  # A damaged file makes torch.load raise errors of almost any type.
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"
        what = (
            f"{file}: cannot be read as weights" if file else f"The ImageNet weights of {name} cannot be had"
        )
        raise InputError(f"{what} ({cause}). {fix}") from None

    found = _tensors(loaded)
    with torch.device("meta"):
        expected = dilated_resnet(name).state_dict()
    for key in expected:
        if key.endswith("num_batches_tracked"):  # Older files have no such counters.
            found.setdefault(key, torch.tensor(0))
    wrong = [key for key, tensor in expected.items() if key not in found or found[key].shape != tensor.shape]
    if odd := wrong + [key for key in found if key not in expected]:
        raise InputError(
            f"{file or published.url}: these are not the weights of torchvision's {name}: "
            f"{len(odd)} tensors are missing, extra or of another shape, such as {odd[0]}. {fix}"
        )
    return found


def _download(published: Any) -> Any:
    folder = Path(torch.hub.get_dir())
    if (folder / "checkpoints" / Path(published.url).name).is_file():
        return published.get_state_dict()
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "mtl-search.lock"), redirect_stdout(sys.stderr):
        return published.get_state_dict(check_hash=True)


def _tensors(loaded: Any) -> dict[str, Tensor]:
    """The tensors of a state dict, or of a training checkpoint that holds one, without the classifier."""
    if not isinstance(loaded, Mapping):
        return {}
    for wrapper in ("state_dict", "model"):
        if isinstance(loaded.get(wrapper), Mapping):
            return _tensors(loaded[wrapper])
    named = {str(key).removeprefix("module."): value for key, value in loaded.items()}
    return {key: value for key, value in named.items() if isinstance(value, Tensor) and key[:3] != "fc."}
