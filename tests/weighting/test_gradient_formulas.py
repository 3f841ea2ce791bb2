"""Each gradient method against its defining property, a worked example or another solver."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torchjd import aggregation as torchjd

from mtl_search import weighting
from tests.support.methods import built_in, update_of


def jacobians(spread=1.0):
    """Conflicting gradients, whose lengths differ by factors of up to 10 ** (2 * spread)."""
    generator = torch.Generator().manual_seed(0)
    for tasks in [2, 3, 5, 12] * 4:
        lengths = 10 ** (spread * (2 * torch.rand(tasks, 1, generator=generator, dtype=torch.float64) - 1))
        yield lengths * torch.randn(tasks, tasks + 2, generator=generator, dtype=torch.float64)


HARD = [jacobian * scale for jacobian in jacobians(spread=2) for scale in (1e-8, 1, 1e8)]


def units(jacobian):
    return jacobian / jacobian.norm(dim=1, keepdim=True)


def assert_near(actual, expected, tolerance=1e-4):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    assert (actual - expected).norm() <= tolerance * expected.norm()


def solved(objective, start, constraint):
    limits = {"type": "ineq", "fun": constraint}
    found = minimize(
        objective, start, method="SLSQP", constraints=limits, options={"ftol": 1e-13, "maxiter": 500}
    )
    return torch.from_numpy(found.x)


def test_mgda_is_the_shortest_vector_in_the_hull():
    for jacobian in HARD:
        update = update_of(method := weighting.MGDA(), jacobian)
        assert (method.task_weights >= 0).all() and method.task_weights.sum().item() == pytest.approx(1)
        # No corner of the hull lies on the origin's side of the plane through it.
        assert (jacobian @ update >= 0.999 * update @ update).all()


@pytest.mark.parametrize(
    ("normalization", "sides"), [("none", (3, 4)), ("l2", (1, 1)), ("loss", (1.5, 8)), ("loss+", (0.5, 2))]
)
def test_libmtls_mgda_of_orthogonal_gradients_is_the_foot_of_their_triangles_height(normalization, sides):
    method = weighting.MGDA(normalization=normalization, normalized_update=True)
    update = update_of(method, [[3, 0], [0, 4]], losses=[2, 0.5])
    a, b = sides
    assert_near(update, [a * b * b / (a * a + b * b), a * a * b / (a * a + b * b)])


def test_pcgrad_removes_a_conflict_and_leaves_agreement_alone():
    assert_near(update_of(weighting.PCGrad(), [[1, 0], [-1, 1]]), [0.5 + 0, 0.5 + 1])
    assert_near(update_of(weighting.PCGrad(), [[1, 0], [1, 1]]), [2, 1])
    for jacobian in HARD:
        assert (jacobian[:2] @ update_of(weighting.PCGrad(), jacobian[:2]) > 0).all()


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_gradvac_lifts_the_cosine_to_its_running_mean_which_an_absence_leaves_alone(scale):
    method = weighting.GradVac(3, beta=0.5)
    assert_near(update_of(method, scale * torch.tensor([[1, 0], [2, 0], [0, 0]])) / scale, [3, 0])
    update_of(method, [[0, 0], [1, 0], [0, 1]])
    # The target is 1/2, so each of two orthogonal gradients turns by 30 degrees towards the other.
    update = update_of(method, scale * torch.tensor([[1, 0], [0, 1], [0, 0]]))
    assert_near(update / scale, [1 + math.tan(math.pi / 6)] * 2)


@pytest.mark.parametrize(("leak", "positive", "negative"), [(0, 3, -1), (0.5, 2.5, 0.5)])
def test_graddrop_keeps_one_sign_as_often_as_its_share_of_the_sizes(leak, positive, negative):
    method, jacobian = weighting.GradDrop(leak=leak), torch.tensor([[2], [1], [-1]]).expand(3, 4000)
    update = update_of(method, jacobian)
    assert set(update.tolist()) == {positive, negative} and method.task_weights is None
    assert (update == positive).double().mean().item() == pytest.approx(3 / 4, abs=0.05)
    assert not update.equal(update_of(method, jacobian))


@pytest.mark.parametrize("name", ["pcgrad", "gradvac", "graddrop"])
def test_random_methods_follow_the_runs_seed(name):
    jacobian, tasks = HARD[10], [str(task) for task in range(12)]
    one, same, other = (update_of(built_in(name, tasks, seed=seed), jacobian) for seed in (1, 1, 2))
    assert one.equal(same) and not one.equal(other)


def test_imtl_g_projects_equally_on_all_tasks_with_weights_that_sum_to_1():
    for jacobian in HARD:
        projections = units(jacobian) @ update_of(method := weighting.IMTLG(), jacobian)
        assert_near(projections, projections.mean().expand(len(jacobian)), 1e-3)
        assert projections.all() and method.task_weights.sum().item() == pytest.approx(1)


def test_config_matches_torchjds_pseudo_inverse():
    for jacobian in [*HARD, torch.tensor([[1.0, 2], [2, 4], [0, 1]]).double()]:
        expected = torchjd.ConFIG()(jacobian)
        assert_near(update_of(weighting.ConFIG(), jacobian), expected)


def test_aligned_mtl_is_the_mean_row_once_the_singular_values_are_equal():
    for jacobian in HARD:
        left, values, right = torch.linalg.svd(jacobian, full_matrices=False)
        sizes = {"min": values.min(), "median": values.median(), "rmse": values.square().mean().sqrt()}
        for mode, size in sizes.items():
            assert_near(
                update_of(weighting.AlignedMTL(scale_mode=mode), jacobian),
                size * (left @ right).mean(0),
                1e-3,
            )


@pytest.mark.parametrize("c", [0, 0.4, 0.9])
def test_cagrad_solves_the_papers_dual_problem_at_any_scale(c):
    for jacobian in jacobians(spread=0.3):
        rows, mean = jacobian.numpy(), jacobian.mean(0).numpy()
        radius = c * np.linalg.norm(mean)

        def dual(w, rows=rows, mean=mean, radius=radius):
            return w @ rows @ mean + radius * np.linalg.norm(w @ rows)

        w = solved(dual, np.ones(len(rows)) / len(rows), lambda w: [*w, w.sum() - 1, 1 - w.sum()])
        expected = jacobian.mean(0) + radius * w @ jacobian / (w @ jacobian).norm()
        for scale in (1e-8, 1, 1e8):
            assert_near(update_of(weighting.CAGrad(c=c), scale * jacobian) / scale, expected, 1e-3)


def toy_losses(x, y):
    """The two objectives of the CAGrad paper's toy problem."""
    valleys = torch.stack([(-x - 7) / 2 + y.tanh(), (3 - x) / 2 - y.tanh() + 2]).abs().clamp(5e-6).log() + 6
    bowls = (torch.stack([7 - x, -7 - x]).square() + (y + 8).square() / 10) / 10 - 20
    return valleys * (y / 2).tanh().clamp(0) + bowls * (-y / 2).tanh().clamp(0)


@pytest.mark.slow
def test_on_the_toy_problem_cagrad_reaches_the_mean_losss_minimum_and_mgda_stops_at_the_front():
    ends = []
    for method in (weighting.CAGrad(c=0.5), weighting.MGDA()):
        point = torch.tensor([-8.5, -5.0], dtype=torch.float64, requires_grad=True)
        for _ in range(400):
            method(toy_losses(*point)).backward()
            point.data -= 0.5 * point.grad
            point.grad = None
        ends.append(point.tolist())
    assert ends[0] == pytest.approx([0, -8.3552], abs=0.1)
    assert ends[1][0] < -5 and ends[1][1] == pytest.approx(-8.3552, abs=0.3)


def test_nash_mtl_solves_its_equation_and_cuts_the_update():
    for jacobian in HARD:
        update = update_of(method := weighting.NashMTL(max_norm=None), jacobian)
        assert_near(method.task_weights * (jacobian @ update), torch.ones(len(jacobian)))
        assert_near(update_of(weighting.NashMTL(), jacobian), update / update.norm())


@pytest.mark.parametrize("alpha", [0.25, 1, 2, 10])
def test_fairgrad_solves_its_equation(alpha):
    for jacobian in jacobians(spread=1):
        for scale in (1e-8, 1, 1e8):
            update = update_of(method := weighting.FairGrad(alpha=alpha), scale * jacobian)
            assert_near(
                method.task_weights ** (1 / alpha) * (scale * jacobian @ update),
                torch.ones(len(jacobian)),
                1e-3,
            )


def test_upgrad_is_the_mean_of_the_projections_and_opposes_no_task():
    for jacobian in list(jacobians(spread=0.3))[:4]:
        rows = jacobian.numpy()
        projections = [solved(lambda x, g=g: (x - g) @ (x - g), 0 * g, rows.dot) for g in rows]
        assert_near(update_of(weighting.UPGrad(), jacobian), torch.stack(projections).mean(0), 1e-3)
    for jacobian in HARD:
        update = update_of(weighting.UPGrad(), jacobian)
        assert (units(jacobian) @ update > -1e-5 * update.norm()).all()


def test_excess_mtl_follows_torchjd():
    ours, theirs = weighting.ExcessMTL(3, eta=0.3), torchjd.ExcessMTL(robust_step_size=0.3)
    steps = torch.randn(10, 3, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    # TorchJD does not divide the first risks, which makes no difference where they are equal.
    steps[0] /= steps[0].abs().sum(1, keepdim=True)
    for jacobian in steps:
        assert_near(update_of(ours, jacobian), theirs(jacobian), 1e-3)
    assert ours.task_weights.max() > 0.36


def test_db_mtl_gives_each_running_mean_of_a_logarithms_gradient_the_greatest_length():
    method = weighting.DBMTL(beta=0.5)
    # The means are (3, 0) and (0, 1), and then (3, 4) and (0, 1).
    assert_near(update_of(method, [[12, 0], [0, 1]], losses=[2, 0.5]), [3, 3])
    assert_near(update_of(method, [[3, 8], [0, 2]], losses=[1, 2]), [3, 4 + 5])


@pytest.mark.parametrize("alpha", [0, 1])
def test_gradnorm_settles_where_the_weighted_norms_follow_the_relative_losses(alpha):
    method, jacobian = weighting.GradNorm(2, alpha=alpha), [[3, 0], [0, 1]]
    assert_near(update_of(method, jacobian, losses=[4, 1]), [3, 1])
    method.end_epoch()
    for step in range(200):
        update = update_of(method, jacobian, losses=[2, 0.25])
        method.logits.data -= 0.1 * 0.97**step * method.logits.grad
        method.zero_grad()
    assert (update[0] / update[1]).item() == pytest.approx(2**alpha, rel=0.05)
    assert method.task_weights.sum().item() == pytest.approx(2)


def test_gradnorms_gradient_is_that_of_the_papers_loss():
    method, jacobian = weighting.GradNorm(3, alpha=1.5).double(), HARD[4]
    update_of(method, jacobian, losses=[4, 1, 2])
    method.end_epoch()
    method.logits.data += torch.tensor([0.5, -1, 0])
    update_of(method, jacobian, losses=[1, 1, 1])
    norms, ratios = 3 * method.logits.softmax(0) * jacobian.norm(dim=1), torch.tensor([1 / 4, 1, 1 / 2])
    loss = (norms - (norms.mean() * (ratios / ratios.mean()) ** 1.5).detach()).abs().sum()
    assert_near(method.logits.grad, *torch.autograd.grad(loss, method.logits))


GRAMIAN_METHODS = [
    "mgda",
    "pcgrad",
    "gradvac",
    "imtl-g",
    "cagrad",
    "nash-mtl",
    "fairgrad",
    "aligned-mtl",
    "upgrad",
    "config",
]


@pytest.mark.parametrize("name", [*GRAMIAN_METHODS, "db-mtl"])
def test_an_absent_task_is_left_out(name):
    three, two = built_in(name), built_in(name, ["a", "b"])
    assert_near(update_of(three, [[2, 1], [0, 0], [-1, 1]]), update_of(two, [[2, 1], [-1, 1]]))
    assert three.task_weights[1] == 0


@pytest.mark.parametrize("name", GRAMIAN_METHODS)
def test_gradients_that_coincide_cancel_or_outnumber_the_parameters_give_a_finite_update(name):
    crowd = torch.randn(2, 20, 3, generator=torch.Generator().manual_seed(0))
    for jacobian in [
        [[1, 2], [1, 2]],
        [[1, 2], [-1, -2]],
        [[1, 2], [-3, -6]],
        [[1e-12, 0], [1e6, 1e6]],
        *crowd,
    ]:
        method = built_in(name, [str(task) for task in range(len(jacobian))])
        assert update_of(method, jacobian).isfinite().all()
    if name != "gradvac":
        update = update_of(built_in(name), [[1, 2], [1, 2], [2, 4]])
        assert_near(update / update[0], [1, 2])
