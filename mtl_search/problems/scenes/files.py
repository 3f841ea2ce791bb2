"""The MTAN layout of NYUv2 and Cityscapes: <root>/{train,val}/<map>/<number>.npy."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mtl_search.core.errors import InputError

HOW_TO_GET = "The preprocessed data is linked from the README of https://github.com/lorenmt/mtan."


@dataclass(frozen=True)
class SceneSet:
    """What one data set holds. `folders` gives each map's possible folders, the preferred one first."""

    title: str
    classes: int
    folders: Mapping[str, tuple[str, ...]]
    official_counts: tuple[int, int]


_MAPS = {"image": ("image",), "segmentation": ("label",), "depth": ("depth",)}
NYUV2 = SceneSet("NYUv2", 13, {**_MAPS, "normal": ("normal",)}, (795, 654))
CITYSCAPES = SceneSet("Cityscapes", 7, {**_MAPS, "segmentation": ("label_7", "label")}, (2975, 500))


@dataclass(frozen=True)
class Listing:
    """The samples of train/ or val/: for each file number, in order, the file of each map."""

    folder: Path
    samples: Mapping[int, Mapping[str, Path]]
    ignored: tuple[Path, ...]


def list_samples(root: Path, split: str, data_set: SceneSet) -> Listing:
    if not root.is_dir():
        raise InputError(
            f"{root}: there is no such folder. Set `problem.root` to the folder that holds "
            f"{data_set.title}'s train/ and val/. {HOW_TO_GET}"
        )
    folders = {name: _map_folder(root, split, name, data_set) for name in data_set.folders}
    ignored: list[Path] = []
    files = {name: _numbered_files(folder, ignored) for name, folder in folders.items()}
    numbers = sorted({number for each in files.values() for number in each})
    if not numbers:
        raise InputError(f"{folders['image']}: it has no files such as 0.npy. {HOW_TO_GET}")
    for name, each in files.items():
        if missing := [number for number in numbers if number not in each]:
            partner = next(other[missing[0]] for other in files.values() if missing[0] in other)
            raise InputError(
                f"{folders[name]}: {partner.name} is missing, though {partner} exists ({len(missing)} of "
                f"{len(numbers)} samples are unmatched here). Restore the files, or remove those samples "
                "from every folder."
            )
    samples = {number: {name: each[number] for name, each in files.items()} for number in numbers}
    return Listing(root / split, samples, tuple(ignored))


def _map_folder(root: Path, split: str, name: str, data_set: SceneSet) -> Path:
    candidates = [root / split / folder for folder in data_set.folders[name]]
    if found := next(filter(Path.is_dir, candidates), None):
        return found
    if not (root / split).is_dir() and (nested := next(root.glob("*/train/image"), None)):
        fix = f"Set `problem.root` to {nested.parents[1]}."
    elif name == "segmentation" and (root / split / "label_19").is_dir():
        fix = f"label_19 has 19 classes, and {data_set.classes} are expected. {HOW_TO_GET}"
    else:
        needed = ", ".join(f"{folders[0]}/" for folders in data_set.folders.values())
        fix = f"{data_set.title} needs {needed} in both train/ and val/. {HOW_TO_GET}"
    raise InputError(f"{candidates[0]}: there is no such folder. {fix}")


def _numbered_files(folder: Path, ignored: list[Path]) -> dict[int, Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check its permissions.") from None
    files: dict[int, Path] = {}
    for path in paths:
        if path.suffix.lower() != ".npy" or path.name.startswith("."):
            continue
        if not path.stem.isdecimal():
            ignored.append(path)
        elif (first := files.setdefault(int(path.stem), path)) != path:
            raise InputError(f"{folder}: {first.name} and {path.name} have one number. Remove one of them.")
    return files
