from pathlib import Path

from mtl_search.execution.cluster.user_code import gather
from tests.support.segments import bowl_source

FILES = {
    "loop.py": "import os, helper\nfrom nets.small import Net\ndef f(n):\n    import_module(f'plugins.{n}')",
    "helper.py": "def g():\n    import deeper, loop, broken",
    "deeper.py": "PATTERN = '\\d'",
    "broken.py": "def (",
    "nets/__init__.py": "",
    "nets/small.py": "from . import blocks",
    "nets/blocks.py": "",
    "plugins/one.py": "",
}
UNSENT = {"unrelated.py": "", "nets/table.csv": "1,2", "data/rows.csv": "3,4"}


def write(folder):
    for name, text in (FILES | UNSENT).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return bowl_source(f"{folder / 'loop.py'}:Loop", folder)


def test_gathers_the_entry_and_what_it_imports_but_no_data(tmp_path):
    assert gather(write(tmp_path)).files == {name: text.encode() for name, text in FILES.items()}
    assert gather(bowl_source("loop:Loop", tmp_path)).files.keys() == FILES.keys()
    assert gather(bowl_source("nets.small:Net", tmp_path)).files.keys() == {n for n in FILES if "nets/" in n}
    assert gather(bowl_source("installed.elsewhere:Net", tmp_path)).files == {}


def test_a_machine_with_the_same_files_uses_them_in_place(tmp_path):
    source = write(tmp_path / "study")
    assert gather(source).install(tmp_path / "copy") == source
    assert not (tmp_path / "copy").exists()


def test_a_machine_with_other_code_gets_the_drivers_beside_its_own_data(tmp_path):
    code = gather(write(tmp_path / "study"))
    (tmp_path / "study" / "helper.py").write_text("stale = True")
    source = code.install(tmp_path / "copy")
    beside = Path(source.entry.rpartition(":")[0]).parent
    assert {name: (beside / name).read_text() for name in FILES | UNSENT} == FILES | UNSENT
    assert source.folder == str(tmp_path / "study")
    assert (tmp_path / "study" / "helper.py").read_text() == "stale = True"
