"""The studies that ship with the package."""

from pathlib import Path


def bundled_studies() -> dict[str, Path]:
    """Each bundled study's file, by name."""
    package = Path(__file__).parents[1]
    # A wheel has them inside the package, a checkout beside it.
    folder = package / "studies" if (package / "studies").is_dir() else package.parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
