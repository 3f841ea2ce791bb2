"""The manual against the code that it describes."""

import json
import re
import tomllib
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from docs import generate_reference
from mtl_search.core.methods import BUILT_IN
from tests.support.tutorials import TUTORIALS, blocks

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def reference():
    return generate_reference.pages()


def test_the_reference_is_up_to_date(reference):
    written = {file.name: file.read_text(encoding="utf-8") for file in generate_reference.FOLDER.glob("*.md")}
    assert written == reference, "run `make docs`"


def test_the_reference_has_all_that_0_1_showed(reference):
    names = """CohortPruner EpochReport InputError Interrupted LineSearchSampler MtlSearchError Problem RunConfig
        SearchError Task Trainer delta_m results run Batch BatchSource Meter TensorSource GradientWeighting
        GramianWeighting Weighting create build constant_scores predict splits check_method"""
    assert set(names.split()) <= set(re.findall(r"^### `(\w+)`", reference["python.md"], re.MULTILINE))
    commands = "run resume check plan status results report export dashboard init predict schema"
    assert set(commands.split()) <= set(re.findall(r"^## `(\w+)`", reference["commands.md"], re.MULTILINE))


def test_the_page_of_methods_names_each():
    page = (ROOT / "docs/weighting.md").read_text(encoding="utf-8")
    assert [
        name for name in BUILT_IN if f"`{name}`" not in page
    ] == [] and f"has {len(BUILT_IN)} methods" in page


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_the_links_outside_the_site_lead_somewhere(name):
    links = re.findall(r"\]\((?!https://)([^)#]+)#?([^)]*)\)", (ROOT / name).read_text(encoding="utf-8"))
    assert links and all((ROOT / file).exists() for file, _ in links)
    for file, anchor in (link for link in links if link[1]):
        headings = re.findall(r"^#+ (.*)", (ROOT / file).read_text(encoding="utf-8"), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_notebook_has_its_pages_code():
    cells = json.loads((TUTORIALS / "tune-your-loop.ipynb").read_text(encoding="utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    page = [text.strip() for language, text in blocks(TUTORIALS / "tune-your-loop.md") if language != "text"]
    assert [re.sub("^!", "", each, flags=re.MULTILINE) for each in code] == page


def test_the_citation_has_the_packages_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert YAML(typ="safe").load(ROOT / "CITATION.cff")["version"] == project["version"]


def test_nothing_advises_installing_the_project_from_an_index():
    folders = ("docs", "mtl_search", "examples", "studies")
    files = [ROOT / "README.md", *(file for folder in folders for file in (ROOT / folder).rglob("*.[mpy]*"))]
    texts = {
        file: file.read_text(encoding="utf-8") for file in files if file.suffix in (".md", ".py", ".yaml")
    }
    assert len(texts) > 200
    assert [
        file for file, text in texts.items() if re.search(r"install ['\"]?mtl.search|mtl.search\[", text)
    ] == []
