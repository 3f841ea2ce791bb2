"""`fast` and `auto` on real learning curves."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import optuna_peers
from benchmarks.curves import public
from benchmarks.curves.tables import RECORDED, Replay, Table, replay_search
from benchmarks.regret import own_search
from tests.support.shared import shared_path


@pytest.fixture(params=["digits", "sarcos", "data/curves/inpaint.npz", "data/curves/multimnist.npz"])
def table(request):
    name = request.param
    return Table.read(shared_path(name) if "/" in name else RECORDED / f"{name}.npz")


@pytest.mark.parametrize("scale", [0.03, 1, 30])
def test_fast_finds_as_good_a_winner_as_exhaustive_for_an_eighth_of_the_epochs(table, scale):
    exhaustive, fast = own_search(table, strategy="exhaustive"), own_search(table, scale, strategy="fast")
    assert exhaustive.runs == 5 * 10 + 8
    assert fast.runs <= exhaustive.runs / 8
    assert fast.regret <= exhaustive.regret + 0.5
    assert fast.collapsed == 0


@pytest.mark.parametrize("strategy", ["paper", "exhaustive", "fast"])
def test_auto_finds_the_same_run_at_any_loss_scale(table, strategy):
    found = {
        replay_search(Replay(table, 0, scale), strategy=strategy, temperature="auto")
        for scale in (0.01, 1, 100)
    }
    assert len(found) == 1


def test_the_papers_grid_collapses_on_small_losses():
    table = Table.read(RECORDED / "digits.npz")
    assert own_search(table, 0.03, strategy="paper").collapsed == len(table.seeds)


def test_regret_is_measured_on_the_other_seeds():
    table = Table.read(RECORDED / "digits.npz")
    delta_m = np.reshape([[0, 9], [5, 1], [7, 3]], (3, 1, 2, 1)).astype(float)
    assert replace(table, delta_m=delta_m).regrets(0).tolist() == [[4, 0]]


@pytest.mark.parametrize("peer", optuna_peers.PRUNERS)
def test_a_peer_gets_at_least_its_budget(peer):
    table = Table.read(RECORDED / "digits.npz")
    found = optuna_peers.search(table, 0, peer, 180, sampler_seed=0)
    assert 180 <= found.epochs < 180 + table.epochs


@pytest.mark.parametrize("short", [False, True], ids=["holds the best", "stops short"])
def test_a_raced_baseline_loses_little_on_deep_networks(short):
    shared_path("data/lr-curves")
    found = [
        each.search(grid, strategy="fast") for each in public.all_curves() for grid in each.grids(short=short)
    ]
    lost, runs = np.mean(found, axis=0)
    assert len(found) > 20 and lost < 0.5 and runs < 3
