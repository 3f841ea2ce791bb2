"""BibTeX for what a search used."""

import re
from importlib.resources import files

from mtl_search.core.methods import BUILT_IN, PROTOCOL_PAPER
from mtl_search.spec.study import Study


def as_bibtex(study: Study) -> str:
    """Each paper once, below a comment with what to cite it for."""
    text = files("mtl_search.report").joinpath("references.bib").read_text(encoding="utf-8")
    entries = {re.split("[{,]", entry)[1]: entry for entry in text.strip().split("\n\n")}
    cited = {PROTOCOL_PAPER: ["the tuning protocol"]}
    if study.problem.paper:
        cited[study.problem.paper] = ["the problem"]
    if study.rules.samples:
        cited["akiba2019optuna"] = ["the sampler"]
    methods = study.active_methods()
    for method in methods.values():
        if method.paper:
            cited.setdefault(method.paper, []).append(method.label)
    blocks = [f"% For {', '.join(reasons)}.\n{entries[key]}" for key, reasons in cited.items()]
    # BibTeX has no comments: an @ would begin an entry even here.
    if own := [re.sub(r"[@\s]", " ", name) for name in methods if name not in BUILT_IN]:
        blocks.append(f"% Not built in, so cite it yourself: {', '.join(own)}.")
    return "\n\n".join(blocks) + "\n"
