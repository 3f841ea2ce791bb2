"""A search folder: its layout, its format version and the study that it holds."""

import json
import os
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mtl_search.core import pickled
from mtl_search.core.errors import InputError
from mtl_search.core.evidence import Evidence
from mtl_search.core.references import References
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import ProblemInfo
from mtl_search.spec.loading import LoadedStudy, validate
from mtl_search.spec.places import Places
from mtl_search.store.checkpoints import MANIFEST
from mtl_search.store.files import write_atomically

FORMAT_VERSION = 5

_DEFAULTS_OF_FORMAT_1 = {"baseline_seeds": 0, "baseline_lines": False}


@dataclass(frozen=True)
class Manifest:
    """`search.json`. `given` are the references that replace baselines; `storage` is a URL with no password.

    `defaults` are those that the search began with, where they have since changed.
    """

    search_id: str
    loaded: LoadedStudy
    info: ProblemInfo
    given: References | None
    storage: str | None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION


class SearchFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.shown = Path(path).expanduser()
        self.path = self.shown.absolute()
        self.manifest_file = self.path / "search.json"
        self.record_file = self.path / "record.db"
        self.optuna_file = self.path / "optuna.db"
        self.checkpoints = self.path / "checkpoints"
        self.weights = self.path / "weights"

    def run_folder(self, run: RunConfig, *, keeps_weights: bool) -> Path:
        return (self.weights if keeps_weights else self.checkpoints) / run.key

    def checkpointed_runs(self) -> set[str]:
        """The keys of the unfinished runs that can go on."""
        return {path.parent.name for path in self.checkpoints.glob(f"*/{MANIFEST}")}

    def holds_a_search(self) -> bool:
        return self.manifest_file.is_file()

    def resume_command(self, *flags: str) -> str:
        path = self.path if str(self.shown).startswith("-") else self.shown
        return shlex.join(["mtl-search", "resume", str(path), *flags])

    def check_usable(self) -> None:
        """Refuse, before anything is written, a newer format or a folder with other files of our names."""
        if self.holds_a_search():
            self.read()
            return
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.shown} is a file. Give --out a folder.")
        for path in (self.record_file, self.optuna_file, self.checkpoints, self.weights):
            if path.exists():
                raise InputError(
                    f"{self.shown} has a {path.name} but no search.json, so it is not a search folder. "
                    "Choose another folder with --out."
                )

    def read(self) -> Manifest:
        name = str(self.shown / self.manifest_file.name)
        if not self.holds_a_search():
            raise InputError(f"{self.shown} is not a search folder: it has no search.json. `run` makes one.")
        try:
            data = json.loads(self.manifest_file.read_text(encoding="utf-8"))
            if data["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{name}: format version {data['format_version']} is newer than this mtl-search reads "
                    f"({FORMAT_VERSION}). Upgrade mtl-search; the folder is untouched."
                )
            places = Places(name)
            defaults = _DEFAULTS_OF_FORMAT_1 if data["format_version"] == 1 else data["defaults"]
            if data["format_version"] < 3 and data["study"]["problem"].get("kind") == "table":
                data["study"]["problem"]["verbatim"] = True
            if data["format_version"] < 5:
                data["study"]["definitions"] = 1
            if f"/{pickled.FILE}:" in (entry := data["study"]["problem"].get("function", "")):
                # What `tune` has pickled lies in this folder, and moves with it.
                data["study"]["problem"]["function"] = str(self.path.joinpath(*Path(entry).parts[-3:]))
            loaded = LoadedStudy(
                validate({**defaults, **data["study"]}, places),
                self._study_folder(data["study_folder"]),
                places,
            )
            problem = data["problem"]
            facts = Evidence.from_json(problem.get("facts", {}))
            info = ProblemInfo(**{**problem, "notes": tuple(problem["notes"]), "facts": facts})
            given = data["references"] and References(**data["references"])
            return Manifest(
                data["search_id"], loaded, info, given, data["storage"], defaults, data["format_version"]
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{name} is damaged or unreadable ({error!r}). Restore it from a copy."
            ) from None

    def write(self, manifest: Manifest) -> None:
        study_folder = manifest.loaded.folder.resolve()
        data = {
            "format_version": FORMAT_VERSION,
            "search_id": manifest.search_id,
            "study": manifest.loaded.study.model_dump(mode="json"),
            "study_folder": {
                "absolute": str(study_folder),
                "relative": os.path.relpath(study_folder, self.path.resolve()),
                "needs": manifest.loaded.relative_paths(),
            },
            "problem": {**vars(manifest.info), "facts": manifest.info.facts.to_json()},
            "references": manifest.given and manifest.given._asdict(),
            "storage": manifest.storage,
            "defaults": manifest.defaults,
        }
        write_atomically(self.manifest_file, json.dumps(data, indent=1) + "\n")

    def _study_folder(self, stored: dict[str, str]) -> Path:
        """The search may have moved with its study's files, or without them."""
        beside, original = (self.path.resolve() / stored["relative"]).resolve(), Path(stored["absolute"])
        moved_along = all((beside / name).exists() for name in stored["needs"])
        return beside if moved_along and (stored["needs"] or not original.is_dir()) else original
