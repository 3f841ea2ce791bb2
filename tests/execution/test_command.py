"""`problem.command`."""

import json
import shutil
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

import mtl_search
from mtl_search import InputError
from mtl_search.execution.cluster.user_code import gather
from mtl_search.execution.devices import place_workers
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.messages import Crashed
from mtl_search.execution.worker.command.process import Script
from mtl_search.search.cost import epochs_by_role
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import load_study
from mtl_search.spec.task_checks import check_without_loading
from tests.support.faults import driver, is_gone
from tests.support.searches import BOWL, cli, wait_until, write_study
from tests.support.segments import METRICS, segment, train

COMMAND = f"{sys.executable} script.py --lr {{lr}} --epochs {{epochs}} --log {{log}} --how {{how}} --pause {{pause}}"
KEEPING = f"{COMMAND} --state {{checkpoint}}"
ONES = {"a": {"error": 1}, "b": {"error": 1}}


def study_in(folder, command=COMMAND, how="", pause=0, **fields):
    shutil.copy(BOWL.with_name("script.py"), folder)
    problem = {"command": command, "metrics": METRICS, "options": {"how": how, "pause": pause}}
    search = {"lr": [1e-3, 1e-4, 1e-5], "weight_decay": 0, "prune": {"methods": ["ew"], "keep": 1}}
    study = {
        "name": "s",
        "problem": problem,
        "epochs": 8,
        "methods": ["ew"],
        "final_seeds": 0,
        "baseline": ONES,
    }
    return write_study(folder, study | {"search": search} | fields)


def executor_of(source):
    return closing(LocalExecutor(source, place_workers("cpu", 1, None), source.command.silence_seconds))


def trained(folder):
    return list(map(int, (folder / "trained").read_text().split()))


def errors(ended):
    return [epoch.val[0] for epoch in ended.history]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["saves first", "saves last", "forgets", "constant"])
@pytest.mark.parametrize("pause", [0, 0.15])
def test_a_script_that_is_paused_gives_the_curve_of_one_that_is_not(tmp_path, how, pause):
    with executor_of(load_study(study_in(tmp_path, KEEPING, how, pause)).source()) as executor:
        train(executor, segment(tmp_path, until=2))
        before = trained(tmp_path)
        ended = train(executor, segment(tmp_path))[-1]
    assert errors(ended) == [1 + (how != "constant") * abs(epoch - 4.9) / 100 for epoch in range(8)]
    if how != "forgets":
        # The script runs on while its checkpoint is synced, so on a slow disk what follows epoch 1 may be lost.
        after = trained(tmp_path)[len(before) :]
        assert before == list(range(len(before))) and after == list(range(8 - len(after), 8))
        assert 2 <= 8 - len(after) <= len(before)


@pytest.mark.slow
def test_a_script_with_no_checkpoint_starts_again_and_the_plan_counts_that(tmp_path):
    file = study_in(tmp_path, pause=0.05)
    found = mtl_search.run(file, out=tmp_path / "out", workers=1, quiet=True)
    assert found["methods"]["ew"]["best"]["lr"] == 1e-4
    assert trained(tmp_path).count(0) == 3 + 1
    for command, epochs in ((COMMAND, 3 * 2 + 8), (KEEPING, 3 * 2 + 6)):
        study = load_study(study_in(tmp_path, command)).study
        assert epochs_by_role(strategy_of(study).cost(METRICS))["search"] == epochs


def test_a_value_is_one_argument_whatever_it_holds(tmp_path):
    odd = "a b; $(touch made) 'c' {lr} > d"
    command = COMMAND + " --a {weight_a} --b {weight_b} --run {run} --kept ${hydra}{{x}} --t {temperature}"
    work = segment(tmp_path)
    with executor_of(load_study(study_in(tmp_path, command, odd)).source()) as executor:
        train(executor, replace(work, run=replace(work.run, method="single-task", task="b")))
    arguments = json.loads((tmp_path / "arguments.json").read_text())
    assert [arguments[f"--{name}"] for name in ("how", "a", "b", "kept", "t")] == [
        odd,
        "0",
        "1",
        "${hydra}{x}",
        "1.0",
    ]
    assert not (tmp_path / "made").exists() and not Path(arguments["--run"]).exists()


@pytest.mark.parametrize(
    ("words", "values", "expected"),
    [
        ("--log {log} {x}", ["", "--flag"], ["--log", "L"]),
        ("--verbose {x} {log}", ["-v", ""], ["--verbose", "L"]),
        ("log={log} {x}", ["", "+model.norm=true"], ["log=L"]),
        ("{x} --log {log}", [""], ["--log", "L"]),
        ("--name {x} {log}", [""], ["--name", "", "L"]),
        ("--shift {x} {log}", ["", "-1"], ["--shift", "", "L"]),
        ("{x} --log {log}", ["", "second"], ["", "--log", "L"]),
        ("{x} {log}", [""], ["", "L"]),
    ],
)
def test_a_flag_that_is_off_is_no_argument_and_an_empty_value_is_one(tmp_path, words, values, expected):
    problem = {"command": f"train {words}", "metrics": METRICS, "options": {"x": values[0]}}
    search = {"lr": 1e-4, "weight_decay": 0, "lines": {"x": values} if values[1:] else {}}
    command = load_study(study_in(tmp_path, problem=problem, search=search)).source().command
    assert command.arguments({"x": "", "log": "L"}) == ["train", *expected]
    assert values[-1] in command.arguments({"x": values[-1], "log": "L"}) or not values[-1]


FRAMES = '  File "{0}.py", line 3, in main\n    work()\n' * 12
OWN = f"Traceback (most recent call last):\n{FRAMES.format('train')}torch.OutOfMemoryError: CUDA out of memory.\n"
LAUNCHER = f"Traceback (most recent call last):\n{FRAMES.format('accelerate/commands/launch')}"


@pytest.mark.parametrize(
    "after",
    [
        f"{LAUNCHER}subprocess.CalledProcessError: Command '['python']' returned non-zero exit status 1.\n",
        f"Traceback (most recent call last):\n{FRAMES.format('train') * 9}RuntimeError: Connection closed\n",
    ],
    ids=["a launcher's traceback", "another rank's"],
)
def test_what_follows_a_scripts_error_does_not_hide_it(tmp_path, after):
    script = Script(
        [sys.executable, "-c", "import os; print(os.environ['SAID'])"], tmp_path, {"SAID": OWN + after}
    )
    wait_until(lambda: script.status() is not None)
    report = str(script.error("failed"))
    assert Crashed("run", report).is_out_of_memory
    assert "train.py" in report and "launch.py" not in report


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("exit", "exited with status 3 after 1 of 8 epochs"),
        ("bad", "wrote a line that is not JSON to its log: loss=3"),
        ("partial", "wrote a partial line"),
        ("missing", "wrote a line with no `test.a.error`"),
        ("hang", "logged no epoch for 3 s"),
    ],
)
def test_a_fault_is_named_with_the_scripts_last_output(tmp_path, how, message):
    file = study_in(tmp_path, how=how, execution={"silence_seconds": 3 if how == "hang" else 60})
    with executor_of(load_study(file).source()) as executor:
        report = train(executor, segment(tmp_path))[-1].report
    assert message in report and "| the script's own words" in report and "Traceback" not in report


@pytest.mark.slow
def test_the_script_and_its_children_die_with_a_killed_driver(tmp_path):
    pids = tmp_path / "pids"
    with driver(study_in(tmp_path, how="hang", search={"lr": 1e-4, "weight_decay": 0}), tmp_path / "out"):
        wait_until(lambda: pids.exists() and pids.read_text().endswith("\n"))
        processes = [psutil.Process(int(pid)) for pid in pids.read_text().split()]
    assert wait_until(lambda: all(map(is_gone, processes)), 30)


def test_the_script_travels_to_a_machine_that_lacks_it(tmp_path):
    (study := tmp_path / "study").mkdir()
    code = gather(load_study(study_in(study)).source())
    shutil.rmtree(study)
    with executor_of(code.install(tmp_path / "copy")) as executor:
        assert len(train(executor, segment(tmp_path))[-1].history) == 8


@pytest.mark.slow
def test_export_hands_out_the_checkpoint_of_the_best_epoch_or_says_why_not(tmp_path):
    fields = {"final_seeds": 1, "search": {"lr": 1e-4, "weight_decay": 0}}
    for name, command, status in (("kept", KEEPING, 0), ("none", COMMAND, 2)):
        file = study_in(tmp_path, f"{command} --seed {{seed}}", pause=0.3 * (not status), **fields)
        mtl_search.run(file, out=tmp_path / name, workers=1, quiet=True)
        done = cli(
            "export", tmp_path / name, "--method", "ew", "--output", tmp_path / "weights", status=status
        )
    assert (tmp_path / "weights").read_text() == "6" and "the script left no weights" in done.stderr


@pytest.mark.parametrize(
    ("command", "fields", "message"),
    [
        (COMMAND, {"methods": ["ew", "dwa"]}, "cannot express dwa. Add {method}"),
        (COMMAND + " --m {method}", {"methods": ["uw-so"]}, "cannot express uw-so. Add {temperature}"),
        (COMMAND + " --t {temperature}", {"methods": ["ew", "uw-so"]}, "cannot express ew. Add {method}"),
        (COMMAND, {"methods": ["scalarization"]}, "Add {weight_a} and {weight_b}"),
        (
            COMMAND,
            {"methods": [{"name": "mine", "grid": {"alpha": [1, 2]}}]},
            "cannot express mine. Add {alpha}",
        ),
        (COMMAND, {"baseline": "train"}, "cannot train a alone"),
        (COMMAND, {"final_seeds": 2}, "Add {seed}"),
        (COMMAND, {"search": {}}, "Add {weight_decay}"),
        (COMMAND + " {weight_decy}", {}, "Did you mean `weight_decay`"),
        (COMMAND.replace("{log}", "log"), {}, "Add {log}"),
        (COMMAND + " > out.txt", {}, "`>` needs a shell"),
        ("A=1 " + COMMAND, {}, "Begin with `env A=1`"),
        (COMMAND + " 'open", {}, "no closing quotation"),
    ],
)
def test_what_the_command_cannot_express_is_refused(tmp_path, command, fields, message):
    with pytest.raises(InputError) as refusal:
        check_without_loading(load_study(study_in(tmp_path, command, **fields)))
    assert "problem.command" in str(refusal.value) and message in str(refusal.value)


def test_the_run_file_can_express_anything(tmp_path):
    file = study_in(tmp_path, "python script.py {run} {log}", methods="all", baseline="train", final_seeds=2)
    loaded = load_study(file)
    check_without_loading(loaded)
    assert len(loaded.study.active_methods()) == 28
