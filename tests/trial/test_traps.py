"""What people get wrong in a loop is named with its line, and what they merely do differently works."""

import math
from functools import partial

import pytest
import torch

from mtl_search import InputError
from mtl_search.execution.messages import Crashed
from mtl_search.trial.metric_names import read_metrics
from tests.support.own_loop import AS_FUNCTION, SOUND, Project

LOOP = SOUND[SOUND.index("    for epoch") : SOUND.index("    torch.save")]
REPORT, LAST = "trial.report(found)", 'scheduler.step(found["a"]["error"])'
PATIENCE = "        stop.bad += 1\n        if epoch: break\n"
BY_HAND = LOOP.replace(", scheduler", "").replace(LAST, "rate *= 0.9; optimizer.param_groups[0]['lr'] = rate")


def guarded(handler, loop=LOOP):
    return LOOP, "    try:\n" + "".join(f"    {line}\n" for line in loop.splitlines()) + f"    {handler}\n"


@pytest.fixture
def project(tmp_path, monkeypatch):
    return partial(Project, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("edit", "code", "words"),
    [
        (("optimizer, scheduler)", "optimizer)"), "unsaved-state", "train.py:25 (`for epoch in"),
        (("optimizer, scheduler)", "scheduler)"), "unsaved-state", "`optimizer` (Adam)"),
        (
            ("shuffle=True", "shuffle=True, generator=torch.Generator()"),
            "unsaved-state",
            "generator` (Generator)",
        ),
        (("lr=trial.lr", "lr=0.003"), "ignored-setting", "train.py:21 (`optimizer = "),
        (("lr=trial.lr", "lr=0.003 + 0 * trial.lr"), "ignored-setting", "`trial.lr`"),
        ((", weight_decay=trial.weight_decay", ""), "ignored-setting", "`trial.weight_decay`"),
        (
            (", torch.Generator().manual_seed(0))\n    model", ")\n    model"),
            "seed-resplit",
            "train.py:19 (`fitted",
        ),
        (("model = build()", "torch.manual_seed(42); model = build()"), "fixed-seed", "manual_seed(42)"),
        (("shuffle=True", "num_workers=1, persistent_workers=True"), "persistent-workers", "train.py:23"),
        (
            ("model = build()", "model = build(); model.x = nn.Parameter(ROWS + 0)"),
            "unreached-parameters",
            "x",
        ),
        (("Adam(model.", "Adam(model[2]."), "untrained-parameters", "0.weight, 0.bias"),
        (
            ("weigh(losses(model, rows))", "weigh({'a': losses(model, rows)['a']})"),
            "task-never-weighed",
            "of b",
        ),
        (
            ("weigh(losses(model, rows))", "weigh(losses(model, rows) | {'b': rows.square().mean()})"),
            "task-never-weighed",
            "of b with a gradient",
        ),
        ((REPORT, f"{REPORT}; {REPORT}"), "reported-twice", "train.py:33"),
        ((LAST, "if steps > 3: break"), "unsaved-counter", "`steps`"),
        ((LAST, "if epoch: break"), None, ""),
        ((LAST, "steps -= 2\n        if steps > 1: break"), "unsaved-counter", "`steps`"),
        (
            guarded("except Exception: pass", f"{LOOP}        1 / (epoch - 1)"),
            "swallowed-error",
            "except Exception",
        ),
        (
            (
                LOOP,
                f"    stop = type('Stop', (), {{}})(); stop.bad = 0\n{LOOP}{PATIENCE}",
            ),
            "unsaved-counter",
            "`stop.bad`",
        ),
        (guarded("except Exception: pass"), None, ""),
        (("lr=trial.lr", "lr=trial.lr / 3"), None, ""),
        ((LOOP, f"    rate = trial.lr\n{BY_HAND}"), "unsaved-counter", "`rate`"),
        (
            (", weight_decay=trial.weight_decay)", "); model[0].weight.data *= 1 - trial.weight_decay"),
            None,
            "",
        ),
        (AS_FUNCTION, None, ""),
    ],
)
def test_a_trap_is_named_with_its_line(project, edit, code, words):
    own = project(edit)
    for changes in (
        {},
        {"lr": 0.01},
        {"seed": 1},
        {"weight_decay": 0.1},
        {"method": "single-task", "task": "a"},
    ):
        assert not isinstance(ended := own.train(**changes), Crashed), ended
    found = own.findings()
    assert list(found) == ([code] if code else []) and words in found.get(code, "")


AVERAGE = "mean = {name: each.clone() for name, each in model.state_dict().items()}"
AVERAGING = "for name, each in model.state_dict().items(): mean[name].lerp_(each, 0.5)"
REBOUND = "mean = {name: (mean[name] + each) / 2 for name, each in model.state_dict().items()}"
SMOOTH = """class Smooth:
        mean = 0.0
        def __call__(self, new): self.mean = (self.mean + new) / 2; return self.mean
    smooth = Smooth()"""
USING = "\n        model.load_state_dict(mean)"


@pytest.mark.parametrize(
    ("before", "handed", "inside", "named"),
    [
        (
            "warm = 0.0",
            "",
            "warm += 0.1; optimizer.param_groups[0]['lr'] = trial.lr * min(1, warm)",
            "`warm`",
        ),
        ("best = 9e9", "", "if error < best: best = error; torch.save(model, 'best.pt')", "`best`"),
        ("own = {'n': 0}", "", "own['n'] += 1; model[1].p = 0.1 * own['n']", "`own`"),
        ("own = {'n': 0}", ", own", "own['n'] += 1; model[1].p = 0.1 * own['n']", None),
        (AVERAGE, "", AVERAGING + USING, "`mean`"),
        (AVERAGE, ", mean", AVERAGING + USING, None),
        (AVERAGE, ", mean", REBOUND + USING, "`mean`"),
        ("import numpy; rng = numpy.random.default_rng(0)", "", "model[1].p = rng.random()", "`rng`"),
        ("import numpy; order = numpy.arange(9)", "", "numpy.random.shuffle(order)", "`order`"),
        ("drop = 0.1", "", "model[1].p = drop\n        if epoch == 2: drop = 0.5", "`drop`"),
        ("n = 0\n    def tick(): nonlocal n; n += 1; model[1].p = 1 / (n + 1)", "", "tick()", "`n`"),
        (SMOOTH, "", "scheduler.step(smooth(error))", "`smooth`"),
        (SMOOTH, ", vars(smooth)", "scheduler.step(smooth(error))", None),
        ("import itertools; more = itertools.cycle(loader)", "", "model(next(more)[:, :3])", "`more`"),
        ("pass", "", "if epoch == 2: optimizer = torch.optim.SGD(model.parameters())", "`optimizer`"),
        ("late = build()", "", "if epoch > 1: late.load_state_dict(model.state_dict())", "`late`"),
        ("notes = sys.stdout", "", "notes.flush()", None),
        ("past = []", "", "past.append(error); print(min(past))", None),
        ("best = 9e9", "", "if error < best: best = error; at = epoch; print(at)", None),
        (
            "total = 0",
            "",
            "total = 0\n        for each in val: total += error\n        scheduler.step(total)",
            None,
        ),
        ("each = list(model.parameters())", "", "nn.utils.clip_grad_norm_(each, 1)", None),
        ("pass", "", "if steps % 2: print(steps)", None),
    ],
)
def test_plain_state_is_named_unless_it_is_saved_or_only_logged(project, before, handed, inside, named):
    own = project(
        ("    steps = 0", f"    steps = 0\n    {before}"),
        ("optimizer, scheduler)", f"optimizer, scheduler{handed})"),
        (LAST, f"error = found['a']['error'].item()\n        {inside}"),
    )
    assert not isinstance(ended := own.train(), Crashed), ended
    found = list(own.findings().values())
    assert len(found) == bool(named) and all(named in each and "for epoch in" in each for each in found)


@pytest.mark.parametrize(
    ("edit", "fields", "message"),
    [
        (
            ("trial.weigh(losses(model, rows))", "sum(losses(model, rows).values())"),
            {},
            r"py:29 .* `trial.weigh`",
        ),
        (('zip("ab"', 'zip("ac"'), {}, "py:29 .*`c` is not among the tasks a, b"),
        ((".square().mean(0)", ".square().T"), {}, r"shape \(8,\)"),
        ((REPORT, f"epoch % 2 and {REPORT}"), {}, "no validation metrics"),
        ((REPORT, "trial.report({'error_a_b': 1})"), {}, "py:33 .*`error_a_b` fits a.error and b.error"),
        ((REPORT, "trial.report({'val_error': 1})"), {}, "no name fits a.error, among val_error"),
        (guarded("except ValueError: pass", LOOP.replace(REPORT, "trial.report(1)")), {}, "`report` takes"),
        (("optimizer, scheduler)", "optimizer, steps)"), {}, "cannot save a int"),
        (("    steps = 0", "    return"), {}, "without reporting an epoch"),
        (("lambda: scores(model, test[:])", "lambda: print()"), {}, "py:36 .*expected metrics"),
        (("lambda: scores(model, test[:])", "lambda: found"), {}, "py:36 .*a function that runs the model"),
        (("lambda: scores(model, test[:])", "found"), {}, "py:36 .*a function that runs the model"),
        ((REPORT, REPORT), {"methods": ["ew", "famo"]}, "py:29 .*famo works out the losses again"),
    ],
)
def test_what_cannot_work_stops_the_search(project, edit, fields, message):
    with pytest.raises(InputError, match=message):
        project(edit, **fields).train()


def test_a_random_split_is_found_where_evaluation_keeps_gradients(project):
    own = project(
        (", torch.Generator().manual_seed(0))\n    model", ")\n    model"),
        ("@torch.no_grad()\n", ""),
        ('{"error": error}', '{"error": error.item()}'),
    )
    own.train(1), own.train(1, seed=1)
    assert list(own.findings()) == ["seed-resplit"]


def test_gradient_methods_are_refused_under_ddp_in_the_first_run(project, monkeypatch):
    monkeypatch.setattr("mtl_search.trial.loop.rank_and_ranks", lambda: (0, 2))
    with pytest.raises(InputError, match="cagrad needs each task's gradient over the whole batch"):
        project(methods=["ew", "cagrad"]).train(method="single-task", task="a")


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ((LAST, "1 / (epoch - 1)"), "ZeroDivisionError"),
        ((LAST, "epoch and sys.exit(3)"), "SystemExit: 3"),
        (("    torch.save", "    1 / 0\n    torch.save"), "ZeroDivisionError"),
        (guarded("except Exception: pass", LOOP.replace("steps += 1", "1 / (epoch - 2)")), "caught an error"),
    ],
)
def test_an_error_is_no_early_stop(project, edit, words):
    crashed = project(edit).train()
    assert isinstance(crashed, Crashed) and words in crashed.report


@pytest.mark.parametrize(
    "handler", ["except Exception: pass", "except: pass", "finally: open('left', 'w').close()"]
)
def test_a_pause_passes_any_handler(project, tmp_path, handler):
    own = project(guarded(handler))
    whole, paused = own.train(name="whole"), own.train(2)
    assert len(paused.history) == 2 and not paused.early and paused.tested is None
    resumed = own.train()
    assert [each.val for each in resumed.history] == [each.val for each in whole.history]
    assert resumed.tested == whole.tested


@pytest.mark.parametrize(
    "edit",
    [
        (LAST, "if epoch == 1: break"),
        (LAST, "if epoch == 1: model.load_state_dict(build().state_dict()); break"),
        ("        model.train()", "        if epoch == 2: break\n        model.train()"),
        (LAST, "if epoch == 1: return trial.test(lambda: scores(model, test[:]))"),
    ],
)
@pytest.mark.parametrize("pause", [1, 2])
def test_an_early_stop_is_tested_with_the_weights_that_were_reported(project, edit, pause):
    own = project(edit, ("    model = build()", "    model, test = build(), val"))
    own.train(pause)
    ended = own.train()
    assert ended.early and len(ended.history) == 2 and not ended.tested.on_validation
    assert [each["error"] for each in ended.tested.metrics.values()] == min(
        (e.val for e in ended.history), key=sum
    )


def test_a_loss_that_is_not_finite_diverges_unless_its_batch_was_skipped(project):
    skipping = "if steps != 1: optimizer.step()"
    spoilt = ("optimizer.zero_grad()", "optimizer.zero_grad(); rows = rows / (steps != 1 or trial.seed == 2)")
    own = project(spoilt, ("optimizer.step()", f"{skipping}\n            elif trial.seed: optimizer.step()"))
    assert all(map(math.isfinite, own.train().history[0].losses)) and own.train(seed=1).diverged


def test_the_fixed_protocol_averages_the_reports(project):
    own = project(protocol="fixed", average_last=2)
    ended = own.train()
    assert ended.tested.metrics["a"]["error"] == pytest.approx(sum(e.val[0] for e in ended.history[2:]) / 2)
    assert list(own.findings()) == ["test-not-called"]


def test_flat_names_are_matched_by_their_words():
    metrics = {"seg": {"acc": "max", "pixel_acc": "max"}, "seg_fine": {"acc": "max"}}
    logged = {
        "train/seg/acc": 0,
        "val/seg/acc": torch.tensor(1.0),
        "val/seg/acc_top5": 0,
        "test/seg/acc": 4,
        "eval_pixel_acc_seg": 2,
        "Seg-Fine acc": 3,
        "val_loss": "anything",
    }
    assert read_metrics(logged, metrics, metrics) == {
        "seg": {"acc": 1, "pixel_acc": 2},
        "seg_fine": {"acc": 3},
    }
    assert read_metrics([logged], metrics, metrics, on_test=True)["seg"]["acc"] == 4
    with pytest.raises(ValueError, match=r"both fit seg\.acc"):
        read_metrics(logged | {"val_acc_seg": 5}, metrics, metrics)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler's own, at any graph break
@pytest.mark.parametrize("changes", [{}, {"method": "uw"}, {"method": "single-task", "task": "a"}])
def test_a_compiled_step_that_changes_the_total_in_place_trains_the_same(tmp_path, monkeypatch, changes):
    step = "torch.compile(trial.weigh, backend='eager')(each := losses(model, rows)).mul_(2)"
    edits = [
        step + ".div(2).backward(); each['a'].detach().zero_()",
        "trial.weigh(losses(model, rows)).backward()",
    ]
    compiled, plain = (
        Project(tmp_path / str(index), monkeypatch, (edits[1], edit)).train(2, **changes)
        for index, edit in enumerate(edits)
    )
    assert [each.losses + each.val for each in compiled.history] == [e.losses + e.val for e in plain.history]
