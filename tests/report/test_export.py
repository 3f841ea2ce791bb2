import json
import re
import shutil
import zipfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mtl_search
from mtl_search import InputError
from mtl_search.cli.main import app
from mtl_search.cli.predict import predict as predict_command
from mtl_search.export import export_winner
from mtl_search.store.checkpoints import Checkpoint, Progress
from mtl_search.store.folder import SearchFolder
from mtl_search.store.record import read_record
from tests.support.paper_size import write_search
from tests.support.searches import bowl_study

DOCS = Path(__file__).parents[2] / "docs" / "results.md"


def export(folder, output, *more, method="ew"):
    arguments = ["export", folder, "--method", method, "--output", output, *more]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def described(output):
    return json.loads(output.with_suffix(".json").read_text())


def with_weights(path, files=("state.bin",), **fields):
    """A made-up search, and its final runs by seed. Each file of a run's weights holds its seed."""
    folder = write_search(path, bowl_study(**{"methods": ["ew"], "final_seeds": 5, **fields}))
    finals = [r for r in read_record(folder.record_file).runs.values() if r.stage == "final"]
    for record in finals:
        checkpoint = Checkpoint(folder.run_folder(record.run, keeps_weights=True))
        snapshot = checkpoint.folder / checkpoint.snapshot(1, lambda _: None)
        for name in files:
            (snapshot / name).parent.mkdir(exist_ok=True)
            (snapshot / name).write_text(str(record.run.seed))
        checkpoint.commit(Progress("", best=snapshot.name, tested=record.tested))
    return folder, {record.run.seed: record for record in finals}


def small_search(problem, out):
    search = {
        "strategy": "given",
        "given": {name: {"lr": 0.02, "weight_decay": 0} for name in ("ew", "single-task")},
    }
    study = {"name": "small", "problem": problem, "epochs": 4, "final_seeds": 2, "search": search}
    return mtl_search.run(study, out, workers=1, devices="cpu", quiet=True)


def test_the_docs_example_gives_the_recorded_test_metrics(tmp_path, monkeypatch, capsys):
    seeds = small_search({"kind": "digits", "pairs": 512}, tmp_path / "search")["methods"]["ew"]["seeds"]
    best = min(seeds, key=lambda seed: seed["val_delta_m"])
    monkeypatch.chdir(tmp_path)
    export("search", "winner.pt")
    description = described(tmp_path / "winner.pt")
    assert (description["seed"], description["epoch"]) == (best["seed"], best["best_epoch"])
    assert description["metrics"]["test"] == best["test"]
    assert description["settings"] == {"lr": 0.02, "weight_decay": 0}
    assert description["versions"]["torch"] == version("torch")

    example = {}
    exec(re.search(r"```python\n(.*?)```", DOCS.read_text(encoding="utf-8"), re.DOTALL)[1], example)
    assert float(capsys.readouterr().out) == best["test"]["left"]["accuracy"]
    images = example["problem"].test.fetch(example["rows"], ["reconstruction"], example["inputs"].device)[1]
    error = (example["outputs"]["reconstruction"] - images["reconstruction"]).abs().mean().item()
    assert error == pytest.approx(best["test"]["reconstruction"]["abs_err"], rel=1e-5)


@pytest.mark.slow
def test_a_tables_export_predicts_with_its_preprocessing(tmp_path):
    import numpy as np
    import pandas as pd
    import torch

    from mtl_search.problems.table import predict, splits

    frame = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (120, 2)), columns=["x", "y"])
    frame = frame.assign(**{"=1+1": 100 * frame.x, "a_b%": frame.x - frame.y})
    frame.to_csv(table := tmp_path / "table.csv", index=False)
    targets = {"=1+1": "regression", "a_b%": "regression"}
    small_search({"kind": "table", "path": table, "targets": targets}, tmp_path / "search")
    assert "and the preprocessing" in export(tmp_path / "search", tmp_path / "table.pt")
    description = described(tmp_path / "table.pt")
    predictions = predict(
        torch.load(tmp_path / "table.pt", weights_only=True), description["preprocessing"], table
    )
    errors = (predictions - frame[list(targets)])[splits(description["preprocessing"], table) == "test"]
    for task in targets:
        recorded = description["metrics"]["test"][task]["rmse"]
        assert (errors[task] ** 2).mean() ** 0.5 == pytest.approx(recorded, rel=1e-4)


def test_the_seed_is_chosen_by_validation_and_not_by_test(tmp_path):
    folder, _ = with_weights(tmp_path / "search", methods=["uw-so"], final_seeds=9, epochs=9)
    seeds = mtl_search.results(folder.path)["methods"]["uw-so"]["seeds"]
    on_val, on_test = (min(seeds, key=lambda seed: seed[key]) for key in ("val_delta_m", "test_delta_m"))
    assert on_val != on_test
    said = export(folder.path, tmp_path / "new" / "best.bin", method="UW_SO")
    assert "a copy of state.bin" in said
    assert (tmp_path / "new" / "best.bin").read_text() == str(on_val["seed"])
    metrics = described(tmp_path / "new" / "best.bin")["metrics"]
    assert metrics["val_delta_m"] == pytest.approx(on_val["val_delta_m"])
    assert metrics["test_delta_m"] == on_val["test_delta_m"]

    export(folder.path, tmp_path / "new" / "best.bin", "--seed", on_test["seed"], method="uw-so")
    assert described(tmp_path / "new" / "best.bin")["seed"] == on_test["seed"]


def test_the_fixed_protocol_chooses_nothing_on_test(tmp_path):
    folder, finals = with_weights(tmp_path / "search", protocol="fixed", average_last=3)
    export(folder.path, tmp_path / "w.bin")
    description = described(tmp_path / "w.bin")
    assert (description["seed"], description["epoch"], description["metrics"]["val"]) == (1, 7, None)
    assert description["metrics"]["test"]["a"]["error"] == finals[1].val()[-1, 0]


def test_several_files_become_an_archive(tmp_path):
    folder, _ = with_weights(tmp_path / "search", files=["a.bin", "parts/b.bin"])
    assert "a zip archive of the 2 files" in export(folder.path, tmp_path / "w.zip", "--seed", 2)
    with zipfile.ZipFile(tmp_path / "w.zip") as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == {
            "a.bin": b"2",
            "parts/b.bin": b"2",
        }
    assert described(tmp_path / "w.zip")["format"] == "zip"


def test_an_own_loops_model_file_is_handed_out_alone(tmp_path):
    folder, _ = with_weights(tmp_path / "search", files=["model.pt", "optimiser.pt"])
    assert "its other files stay in" in export(folder.path, tmp_path / "w.pt", "--seed", 2)
    assert (tmp_path / "w.pt").read_text() == "2"


def test_a_trainer_that_saves_nothing(tmp_path):
    with pytest.raises(InputError, match="wrote nothing"):
        export(with_weights(tmp_path / "search", files=[])[0].path, tmp_path / "w.pt")


def _change_a_byte(path):
    (path / "epoch-1" / "state.bin").write_text("x")


def _score_other_weights(path):
    checkpoint = Checkpoint(path)
    progress = checkpoint.read()
    checkpoint.commit(replace(progress, tested=progress.tested._replace(epoch=0)))


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        (_change_a_byte, "are damaged"),
        (shutil.rmtree, "are missing"),
        (_score_other_weights, "not those that"),
    ],
)
def test_harmed_weights_are_refused(tmp_path, harm, said):
    folder, finals = with_weights(tmp_path / "search", final_seeds=1)
    harm(folder.run_folder(finals[1].run, keeps_weights=True))
    with pytest.raises(InputError, match=said):
        export(folder.path, tmp_path / "w.pt")
    assert [path.name for path in tmp_path.iterdir()] == ["search"]


@pytest.mark.parametrize(
    ("case", "method", "more", "said"),
    [
        ("no seeds", "ew", [], "--set final_seeds=1"),
        ("partial", "uw-so", [], "no final seed yet"),
        ("losses", "ew", [], "diverged or failed"),
        ("plain", "gls", [], "It has: ew, uw-so, scalarization"),
        ("plain", "best", [], "no such method"),
        ("plain", "ew", ["--seed", 0], "has the final seeds 1, 2, 3"),
    ],
)
def test_what_cannot_be_exported_says_why(made_up, tmp_path, case, method, more, said):
    with pytest.raises(InputError, match=said):
        export(made_up(case).path, tmp_path / "w.pt", *more, method=method)


@pytest.mark.parametrize(
    "output",
    [
        "search/record.db",
        "search/search.pt",
        "search/weights/w.pt",
        "link",
        "search",
        "w.json",
        "mine.pt",
        "mine.json/w",
    ],
)
def test_no_output_replaces_what_it_should_not(tmp_path, output):
    folder, _ = with_weights(tmp_path / "search", final_seeds=1)
    (tmp_path / "link").symlink_to(folder.record_file)
    (tmp_path / "mine.json").write_text('{"name": "my own notes"}')
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="--output"):
        export(folder.path, tmp_path / output)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_with_no_flag_the_choice_is_written_into_the_search_folder(tmp_path):
    folder, _ = with_weights(tmp_path / "search", methods=["ew", "uw-so"], final_seeds=1)
    choice, output = mtl_search.results(folder.path)["comparison"]["choice"], folder.path / "winner.bin"
    output.write_text("mine")
    with pytest.raises(InputError, match="no export wrote it"):
        export_winner(folder)
    assert output.read_text() == "mine"
    output.unlink()
    assert export_winner(folder) == export_winner(folder)
    assert described(output)["method"] == choice
    assert export_winner(folder, "ew")[0].startswith(f"{folder.path / 'ew.bin'}: ")


@pytest.mark.slow
def test_a_portfolio_exports_any_finished_run_and_names_its_reference(tmp_path):
    search = {"strategy": "portfolio", "budget": 3}
    study = bowl_study(methods=["ew", "uw-so", "uw", "gls", "rlw", "dwa"], search=search)
    del study["final_seeds"]
    found = mtl_search.run(study, tmp_path, workers=1, quiet=True)
    folder, methods = SearchFolder(tmp_path), found["methods"]
    finished = [name for name in methods if methods[name]["best"]]
    assert len(methods) > len(finished) > 1
    for name in methods:
        if name not in finished:
            with pytest.raises(InputError, match=f"Export one of {', '.join(finished)}, or raise"):
                export_winner(folder, name)
            continue
        said = "\n".join(export_winner(folder, name, output := tmp_path / "w.bin"))
        assert "the search's own run" in said and "against the best run of equal weights" in said
        assert described(output)["delta_m_name"] == "Δm against equal weights"
        assert described(output)["metrics"]["val_delta_m"] == pytest.approx(methods[name]["val_delta_m"])

    found = mtl_search.run(
        study, tmp_path, overrides=["search.budget=12", "final_seeds=2"], workers=1, quiet=True
    )
    winner = found["methods"][found["comparison"]["choice"]]
    scores = [winner["val_delta_m"], *(seed["val_delta_m"] for seed in winner["seeds"])]
    assert f"the best of {len(scores)} on" in "\n".join(export_winner(folder, output=output))
    assert described(output)["metrics"]["val_delta_m"] == pytest.approx(min(scores))
    with pytest.raises(InputError, match="not a `kind: table` search"):
        predict_command(tmp_path, tmp_path / "rows.csv", tmp_path / "predicted.csv")
