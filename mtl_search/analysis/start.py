"""Reads `search.start: {from: DIR}`."""

from dataclasses import replace

from mtl_search.analysis.reading import read_search
from mtl_search.analysis.results import final_choice
from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN
from mtl_search.spec.loading import LoadedStudy, validate
from mtl_search.spec.problems.base import absolute
from mtl_search.store.folder import SearchFolder


def with_its_start(loaded: LoadedStudy) -> LoadedStudy:
    """With that search's winner written out, so that the new folder does not depend on the old."""
    study, start = loaded.study, loaded.study.search.start
    if start is None or start.folder is None:
        return loaded
    other = SearchFolder(absolute(start.folder, loaded.folder))

    def refusal(message: str) -> InputError:
        return loaded.places.error("search", "start", "from", message=f"{other.path} {message}")

    if not other.holds_a_search():
        raise refusal("is not a search folder. Run that search first, or give the start's `lr`.")
    state = read_search(other)[1]
    if (winner := final_choice(state)) is None:
        raise refusal("has no winner yet. Resume it first.")
    name = winner.method
    theirs, ours = state.study.declared_methods()[name], study.declared_methods().get(name)
    run = study.starting_run(ours) if ours else replace(winner, method_class=None, method_options={})
    is_alike = (run.method_class, run.method_options) == (winner.method_class, winner.method_options)
    if not is_alike or (ours is None and name not in BUILT_IN):
        raise refusal(
            f"was won by {name}, which this study lacks or sets up otherwise. List it under `methods` as there."
        )
    settings = {"method": theirs.name, **replace(winner, options={}).settings()}
    for line in state.study.search.lines:
        value = winner.options.get(line, state.study.own_value(line))
        if line in study.search.lines:
            settings[line] = value
        elif value != study.own_value(line):
            raise refusal(
                f"was won with {line} = {value}. Set that in `problem`, or list it in `search.lines`."
            )
    fields = study.model_dump(mode="json")
    fields["search"]["start"] = settings
    return replace(loaded, study=validate(fields, loaded.places))
