import re
import shutil
import subprocess

import pytest

import mtl_search
from mtl_search.core.methods import BUILT_IN
from mtl_search.report.citations import as_bibtex
from mtl_search.spec.loading import load_study
from tests.support.searches import bowl_study, cli


def keys(text):
    return re.findall(r"^@\w+\{(\w+),", text, re.MULTILINE)


@pytest.mark.slow
def test_a_search_cites_the_protocol_and_its_own_methods_once_each(tmp_path):
    mtl_search.run(
        bowl_study(methods=["ew", "imtl-l", "uw-so", "imtl-g"], final_seeds=0), out=tmp_path, workers=1
    )
    text = cli("results", tmp_path, "--bibtex").stdout
    assert keys(text) == ["kirchdorfer2024analytical", "liu2021towards"]
    assert "% For the tuning protocol, UW-SO.\n" in text and "% For IMTL-L, IMTL-G.\n" in text


@pytest.mark.skipif(not shutil.which("bibtex"), reason="bibtex is not on PATH")
def test_bibtex_reads_every_entry_whatever_a_users_method_is_called(tmp_path):
    study = {"name": "all", "problem": "multimnist-mixed", "epochs": 9, "search": {"strategy": "optuna"}}
    methods = ["all", {"name": "mine@home {", "class": "mine.py:Mine"}]
    text = as_bibtex(load_study(study | {"methods": methods}).study)
    (tmp_path / "cited.bib").write_text(text)
    (tmp_path / "paper.aux").write_text("\\citation{*}\n\\bibstyle{plain}\n\\bibdata{cited}\n")
    done = subprocess.run(["bibtex", "paper"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning" not in done.stdout, done.stdout
    assert (tmp_path / "paper.bbl").read_text().count("\\bibitem") == len(keys(text)) == 25
    assert [name for name, each in BUILT_IN.items() if not each.paper] == ["ew", "scalarization"]
    assert text.endswith("cite it yourself: mine home {.\n")
