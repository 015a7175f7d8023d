"""Plans and draws under the profiles of real cards, on the CPU. `python -m bench.cards` runs them at full size."""

import dataclasses
from types import SimpleNamespace

import pytest
import torch

from bench import cards
from bench.simulation import CARDS, Launches, as_card, peak_memory, stand_in
from bench.workloads import WORKLOADS
from gpsample_torch import GPPriorSampler, ops
from gpsample_torch.covariance.neighbours import earlier_neighbours, search_launches
from gpsample_torch.covariance.spatial import spatial_order
from gpsample_torch.methods import CIQ, LowRank
from gpsample_torch.methods.cholesky import CholeskyRoute
from gpsample_torch.runtime import chunks, device, memory

from ..reference import KERNELS, PRECONDITIONED, OwnSpectralMixture, assert_certified, dense, named, randomised


@pytest.fixture
def card():
    with as_card(device.A100):
        yield device.A100


@pytest.mark.parametrize("method", ["lowrank", *PRECONDITIONED])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_cards_branches_draw_the_right_law(method, backend):
    x = torch.rand(70, 2, dtype=torch.float64)
    with as_card(device.RTX_4090):
        options = {"method": PRECONDITIONED.get(method, method), "backend": backend}
        prior = GPPriorSampler("matern32", 0.05, lengthscale=0.2, **options).prepare(x)
        assert_certified(prior, named("matern32", x, 0.2, noise=0.05))


@pytest.mark.parametrize(
    ("name", "n", "method"),
    [("smooth", 20_000, "auto"), ("field", 12_000, "ciq"), ("field", 20_000, "auto"), ("rough", 8000, "auto")],
)
def test_memory_follows_the_plan_and_no_product_is_wasted(name, n, method):
    with as_card(device.RTX_4090):
        run = cards.run(name, n, method=method)
    assert 0.4 * run.planned_bytes < run.peak_bytes < 1.5 * run.planned_bytes
    between_looks = 3 * (method == "ciq")  # at this size, a look at the solver's progress costs four products
    assert run.products <= cards.run(name, n, method=method).products + 2 + between_looks


def test_a_low_rank_factor_reserves_no_spare_rows(card):
    prior = GPPriorSampler("rbf", 0.1, method=LowRank()).prepare(torch.rand(3000, 2))
    assert prior._routes[0][0]._factor.room == 0


@pytest.mark.parametrize("card_name", CARDS)
@pytest.mark.parametrize("name", ["short", "rough"])
def test_no_launch_at_a_million_points_takes_a_second(card_name, name):
    assert cards.longest_launch(name, CARDS[card_name], 10**6)[0] < 1


def test_a_long_product_shows_progress_and_can_be_interrupted(monkeypatch, capsys):
    waits, slow = [], device.DeviceProfile("slow", 1e9, 1e5, 1e5, 1e9)
    monkeypatch.setattr(chunks, "wait_for", waits.append)
    with as_card(slow):
        x = torch.rand(100, 2, dtype=torch.float64)
        prior = GPPriorSampler("rbf", 0.5, method=CIQ("none"), progress=True).prepare(x)
        assert_certified(prior, named("rbf", x, noise=0.5))
        assert len(waits) > 10
        assert "kernel product" in capsys.readouterr().err

        def interrupt(_):
            raise KeyboardInterrupt

        monkeypatch.setattr(chunks, "wait_for", interrupt)
        with Launches(slow) as launches, pytest.raises(KeyboardInterrupt):
            prior.draw()
        assert sum(count for name, count in launches.counts.items() if name.endswith("_matvec")) == 1


@pytest.mark.parametrize(("n", "dims"), [(60_000, 2), (16_000, 9)])
def test_the_neighbour_search_makes_the_launches_that_the_plan_counts(n, dims, card):
    points = torch.rand(n, dims, dtype=torch.float64)
    with Launches(card) as launches:
        earlier_neighbours(points, 31, spatial_order(points) if dims == 2 else None, stand_in())
    assert 0.5 < launches.counts.total() / search_launches(n, dims, 31, card) < 1.5
    assert search_launches(10**6, 2, 31, card) < 10_000


@pytest.mark.parametrize("card_name", CARDS)
def test_a_batch_that_a_card_factorises_quickly_stays_whole(card_name, monkeypatch):
    batches = []
    monkeypatch.setattr(CholeskyRoute, "__init__", lambda _, problem, *rest: batches.append(problem.covariance.batch))
    monkeypatch.setattr(
        "gpsample_torch.priors.routed.RoutedPrior.__init__", lambda self, *_: setattr(self, "_concessions", [])
    )
    monkeypatch.setattr(memory, "available", lambda _: CARDS[card_name].memory)
    with as_card(CARDS[card_name]):
        WORKLOADS["field"].sampler().prepare(torch.randn(64, 4096, 2))
    assert batches == [64]


@pytest.mark.parametrize("kernel", ["matern12", "composite", "spectral", "piecewise", "subclass", "spectral-subclass"])
def test_tiles_avoid_the_direct_cdist_and_keep_their_gradients(kernel, card):
    kernel, x = randomised(KERNELS[kernel]()), torch.rand(40, 3, dtype=torch.float64).repeat(2, 1).requires_grad_()
    v, results = torch.randn(80, 2, dtype=torch.float64), []
    for profile in (card, dataclasses.replace(card, is_gpu=False)):
        with as_card(profile), Launches(profile) as launches:
            product = ops.kernel_matvec(kernel, x, v, backend="torch")
            results.append((product, *torch.autograd.grad(product.square().sum(), x)))
        assert not profile.is_gpu or "_cdist_forward" not in launches.counts
    torch.testing.assert_close(*results)
    torch.testing.assert_close(results[0][0], dense(kernel, x) @ v, atol=1e-6, rtol=0)


def test_a_kernels_temporaries_bound_its_tiles(card):
    kernel, x = randomised(OwnSpectralMixture(4, ard_num_dims=8)), torch.rand(800, 8, dtype=torch.float64)
    with torch.no_grad():
        peak, _ = peak_memory(lambda: ops.kernel_matvec(kernel, x, x[:, 0]))
    assert peak < chunks.TILE_MEMORY


@pytest.mark.parametrize(
    ("expected", "capability", "processors", "clock", "memory_clock", "bus"),
    [
        (device.A100, (8, 0), 108, 1_410_000, 1_215_000, 5120),
        (device.RTX_4090, (8, 9), 128, 2_520_000, 10_501_000, 384),
        (device.T4, (7, 5), 40, 1_590_000, 5_001_000, 256),
    ],
)
def test_a_cards_properties_give_its_data_sheet(
    expected, capability, processors, clock, memory_clock, bus, monkeypatch
):
    properties = SimpleNamespace(
        name=expected.name, total_memory=expected.memory, major=capability[0], minor=capability[1],
        multi_processor_count=processors, clock_rate=clock, memory_clock_rate=memory_clock, memory_bus_width=bus,
    )  # fmt: skip
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    found = dataclasses.astuple(device._card_profile.__wrapped__(0))
    assert found[1:-1] == pytest.approx(dataclasses.astuple(expected)[1:-1], rel=0.02)
