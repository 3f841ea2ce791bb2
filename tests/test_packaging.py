"""The package as users install it, run from a folder outside the checkout."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import mtl_search
from tests.support.tutorials import TUTORIALS, as_program

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
# The wheel is built from the source package, so it tries that too. `wheel,source,git` runs the tutorials from each.
PACKAGES = os.environ.get("MTL_SEARCH_TEST_PACKAGES", "wheel").split(",")
SHRUNK = ["epochs=1", "methods=[ew]", "final_seeds=1", "search.lr=1e-2", "search.weight_decay=0"]


def install(requirement, target):
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", target, requirement], check=True, capture_output=True)
    return target


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    return {
        "wheel": next(folder.glob("*.whl")),
        "source": next(folder.glob("*.tar.gz")),
        "git": f"git+{ROOT.as_uri()}",
    }


@pytest.fixture(scope="module")
def site(built, tmp_path_factory):
    return install(built["wheel"], tmp_path_factory.mktemp("site"))


@pytest.fixture(params=PACKAGES)
def installed(request, built, tmp_path, monkeypatch):
    """An empty folder, in which Python and the shell find this package first."""
    site = install(built[request.param], tmp_path / "site")
    monkeypatch.setenv("PYTHONPATH", str(site))
    monkeypatch.setenv("PATH", str(site / "bin"), prepend=os.pathsep)
    (folder := tmp_path / "work").mkdir()
    found = subprocess.check_output(
        [sys.executable, "-c", "import mtl_search as m; print(m.__file__)"], cwd=folder
    )
    assert Path(found.decode().strip()).is_relative_to(site)
    return folder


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


def test_the_tutorial_of_a_papers_table(installed):
    program = as_program(TUTORIALS / "papers-table.md")
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=installed, text=True)
    ranking = mtl_search.results(installed / "runs/softened")["comparison"]["ranking"]
    assert "softened: test scores, mean of 5 final seeds" in printed and ranking[-1] == "ew"
    assert (
        "softened" in (installed / "table.tex").read_text()
        and "CAGrad" in (installed / "methods.bib").read_text()
    )
    assert (installed / "runs/softened/report.html").exists()


def test_the_tutorial_of_ones_own_loop_as_a_notebook(installed):
    notebook = nbformat.read(TUTORIALS / "tune-your-loop.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": str(installed)}}).execute()
    printed = ["".join(each.get("text", "") for each in cell.get("outputs", ())) for cell in notebook.cells]
    before, after = (ast.literal_eval(each) for each in printed if each.startswith("{'digit'"))
    assert after["bottom"]["mse"] < 0.9 * before["bottom"]["mse"]
    assert after["digit"]["accuracy"] > before["digit"]["accuracy"]
    assert (installed / "runs/halves/report.html").exists()
