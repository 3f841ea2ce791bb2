"""Each built-in problem on a few made-up samples."""

from mtl_search.probes.factory import ProbedHost
from mtl_search.problems import celeba, digits, multimnist, scenes, table
from tests.support.image_data import make_celeba, make_mnist, make_scenes
from tests.support.tables import TARGETS, as_text, made_rows

PROBLEMS = ("digits", "table", "multimnist", "celeba", "nyuv2", "cityscapes")


def built_in_host(name, folder, training=None, **options):
    """An epoch has at least two steps."""
    folder.mkdir(exist_ok=True)
    factory, own, batch_size = _recipe(name, folder)
    return ProbedHost(factory, own | options, {"batch_size": batch_size, **(training or {})})


def _recipe(name, folder):
    match name:
        case "digits":
            return digits.build, {"pairs": 96, "held_out_pairs": 64}, 32
        case "table":
            (folder / "rows.csv").write_text(as_text(made_rows()), encoding="utf-8")
            fields = {"targets": TARGETS, "metrics": {"grade": "balanced_accuracy"}}
            return table.build, {"path": str(folder / "rows.csv"), **fields}, 8
        case "multimnist":
            return multimnist.build, {"root": str(make_mnist(folder, 60, 30))}, 16
        case "celeba":
            return celeba.build, {"root": str(make_celeba(folder, counts=(8, 2, 2))), "size": 32}, 4
        case "nyuv2":
            return scenes.build_nyuv2, {"root": str(make_scenes(folder))}, 2
        case "cityscapes":
            return scenes.build_cityscapes, {"root": str(make_scenes(folder, name))}, 2
