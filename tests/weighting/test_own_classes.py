"""`create` and `check_method` on classes that are not built in."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from mtl_search import weighting
from mtl_search.core.errors import InputError
from mtl_search.weighting.rehearse import check_method
from tests.support.methods import TASKS, Loop, built_in, run_of, update_of

OWN, AGGREGATORS, SCALARIZERS = (
    "tests.weighting.own_methods:",
    "torchjd.aggregation:",
    "torchjd.scalarization:",
)


def own_run(entry, **options):
    return run_of("mine", method_class=entry, method_options=options)


def own(entry, **options):
    return weighting.create(own_run(entry, **options), TASKS)


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        *[(OWN + name, {}) for name in ("Bare", "Drawing", "Looking", "Smoothed", "UnitLengths", "Median")],
        (OWN + "Learned", {"alpha": 1}),
        *[
            (AGGREGATORS + name, {})
            for name in ("MGDA", "DualProj", "UPGrad", "GradVac", "GradDrop", "PCD", "Random", "ExcessMTL")
        ],
        (AGGREGATORS + "ExcessMTL", {"n_warmup_steps": 3}),
        (AGGREGATORS + "ConFIG", {"pref_vector": [1, 2, 3]}),
        *[(SCALARIZERS + name, {}) for name in ("UW", "DWA", "FAMO", "Random")],
        (SCALARIZERS + "Constant", {"weights": [1, 2, 3]}),
    ],
)
def test_a_sound_class_is_accepted_and_resumes_exactly(entry, options):
    check_method(own_run(entry, **options), TASKS)
    for pause in (0, 1, 5):
        first = Loop(own(entry, **options), absent={5: [1]}).train(range(pause))
        second = Loop(own(entry, **options), absent={5: [1]}).load(first)
        assert second.train(range(pause, 8)).weights.equal(first.train(range(pause, 8)).weights)
    assert not first.weights.equal(Loop(built_in("ew"), absent={5: [1]}).train(range(8)).weights)


def test_a_module_gets_its_keywords_and_epochs_and_its_parameters_are_trained():
    run = run_of("mine", method_class=OWN + "Learned", params={"alpha": 0.5}, method_options={"floor": 0.1})
    module = Loop(weighting.create(run, TASKS)).train(range(4)).method.module
    assert (module.alpha, module.floor, module.epochs) == (0.5, 0.1, 2)
    assert module.logits.shape == (3,) and module.logits.all()


def test_torchjds_mgda_leaves_an_absent_task_out_and_shows_its_weights():
    method = own(AGGREGATORS + "MGDA")
    assert update_of(method, [[2, 0], [0, 0], [0, 2]]).tolist() == pytest.approx([1, 1])
    assert method.task_weights.tolist() == pytest.approx([0.5, 0, 0.5])
    assert update_of(own(AGGREGATORS + "IMTLG"), [[torch.nan, 0], [0, 1], [1, 1]]).isnan().all()


def test_dualproj_needs_no_solver_to_project_the_mean_on_the_cone():
    update = update_of(own(AGGREGATORS + "DualProj"), [[1, 0], [0, 0], [-3, 2]])
    assert update.tolist() == pytest.approx([0, 1], abs=0.01)


def test_a_run_with_only_the_five_first_attributes_is_enough():
    run = SimpleNamespace(method="uw-so", seed=0, temperature=3.0, weights=None, task=None)
    assert weighting.create(run, TASKS).temperature == 3


@pytest.mark.parametrize(
    "make", [lambda: built_in("famo"), lambda: own(OWN + "Looking"), lambda: own(SCALARIZERS + "FAMO")]
)
def test_a_loop_that_forgets_the_second_pass_is_told(make):
    loop = Loop(make()).train(range(2))
    loop.backward(2)
    with pytest.raises(InputError, match=r"(FAMO|Looking) learns .* `weighting.after_step\(losses\)`"):
        loop.backward(3)


@pytest.mark.parametrize(
    ("entry", "options", "message"),
    [
        ("no_such_module:Mine", {}, "cannot import no_such_module"),
        (OWN + "Missing", {}, "has no `Missing`"),
        (OWN + "function", {}, "must be a torch.nn.Module"),
        ("fractions:Fraction", {}, "must be a torch.nn.Module"),
        (AGGREGATORS + "MGDAWeighting", {}, "It must be a torch.nn.Module"),
        (OWN + "Bare", {"alpha": 1}, "takes no `alpha`. It takes no keywords"),
        (OWN + "Learned", {"alhpa": 1}, "takes no `alhpa`. It takes `alpha`, `floor`"),
        (OWN + "Learned", {}, "needs `alpha`"),
        (OWN + "Learned", {"alpha": -1}, "alpha=-1.* must not be negative"),
        (OWN + "Vector", {}, r"scalar tensor.* the shape \(3,\)"),
        (OWN + "Number", {}, "scalar tensor.* a float"),
        (OWN + "Detached", {}, "no gradient"),
        (OWN + "OnlyWeights", {}, "`weights @ jacobian`"),
        (OWN + "Counting", {}, "omits `steps`"),
        (OWN + "Averaging", {}, "omits `average`"),
        (OWN + "Remembering", {}, "omits `previous`"),
        (OWN + "Seeded", {}, "omits `generator`"),
        (OWN + "Seeded", {"numpy": True}, "omits `generator`"),
        (OWN + "Optimising", {}, "omits `inner`"),
        (OWN + "Unreadable", {}, "weights_only"),
    ],
)
def test_a_faulty_class_is_refused_with_the_cause(entry, options, message):
    with pytest.raises(InputError, match=f"^method mine: .*{message}"):
        check_method(own_run(entry, **options), TASKS)


def test_a_class_may_draw_from_the_global_generators_which_are_put_back():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    check_method(own_run(OWN + "DrawingFromAll"), TASKS)
    assert states() == before
