"""Runs a script on the source of an earlier release, from the repository's history."""

import io
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run_release(commit, script, place, *arguments):
    """The script is copied to `place`, and runs there."""
    command = ["git", "archive", "--format=zip", commit, "mtl_search"]
    archive = shutil.which("git") and subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if not archive or archive.returncode:
        pytest.skip("needs the repository's history")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(place)
    shutil.copy(script, place)
    subprocess.run(
        [sys.executable, script.name, *map(str, arguments)],
        cwd=place,
        env=os.environ | {"PYTHONPATH": str(place)},
        check=True,
    )
