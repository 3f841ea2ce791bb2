"""The package as users install it, run from a folder outside the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHRUNK = ["epochs=1", "methods=[ew]", "final_seeds=1", "search.lr=1e-2", "search.weight_decay=0"]


def install(requirement, target):
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", target, requirement], check=True, capture_output=True)
    return target


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    return install(next(folder.glob("*.whl")), folder / "site")


def command(site, folder, *arguments, **variables):
    environment = {**os.environ, "PYTHONPATH": str(site), **variables}
    done = subprocess.run(
        [site / "bin/mtl-search", *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_runs_a_bundled_study_and_a_users_table(site, tmp_path):
    rows = "".join(f"{i * i % 97},{i * i % 7},{i % 11}\n" for i in range(200))
    (tmp_path / "mine.csv").write_text("x,a,b\n" + rows)
    command(site, tmp_path, "init", "--table", "mine.csv", "--targets", "a,b", "--output", "mine.yaml")
    for study in ("digits", "mine.yaml"):
        out = f"out-{study}"
        command(
            site, tmp_path, "run", study, "--out", out, "--workers=1", *(f"--set={each}" for each in SHRUNK)
        )
        results = json.loads(command(site, tmp_path, "results", out, "--json"))
        assert len(results["methods"]["ew"]["test_delta_m"]["values"]) == 1


def test_the_wheel_is_typed_licensed_versioned_and_completes(site, tmp_path):
    assert (site / "mtl_search/py.typed").exists() and (site / "mtl_search/studies/digits.yaml").exists()
    (metadata,) = site.glob("mtl_search-*.dist-info")
    assert (metadata / "licenses/LICENSE").exists()
    assert command(site, tmp_path, "--version").split() == ["mtl-search", metadata.stem.partition("-")[2]]
    completing = {"_MTL_SEARCH_COMPLETE": "complete_bash", "COMP_WORDS": "mtl-search res", "COMP_CWORD": "1"}
    assert command(site, tmp_path, **completing).split() == ["resume", "results"]


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_installs_from_a_git_url(tmp_path):
    site = install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    assert (site / "mtl_search/studies/digits.yaml").exists()
    assert json.loads(command(site, tmp_path, "plan", "digits", "--json"))["epochs"]["search"] > 0
