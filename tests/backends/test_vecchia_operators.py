"""The C++ operators behind a Vecchia factor, against dense ones."""

import pytest
import torch

from gpsample_torch.backends import cpp, tiled_torch
from gpsample_torch.backends import description as kinds

TABLE = [kinds.MATERN32, 0, 4, 0, 1]


@pytest.fixture(params=cpp.INSTRUCTION_SETS)
def backend(request):
    return cpp.backend_for(request.param)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize(("n", "dims", "count"), [(1, 1, 1), (5, 2, 9), (333, 7, 1), (700, 35, 31)])
def test_the_nearest_predecessors(backend, n, dims, count):
    points = torch.randint(9, (n, dims)).float()  # exact distances, with ties and repeats
    found, own = backend.nearest_earlier(points, count), torch.arange(n)[:, None]
    distances = (points[:, None] - points).square().sum(-1).masked_fill(own <= own.T, torch.inf)
    padded = torch.nn.functional.pad(distances, (0, count), value=torch.inf)
    assert torch.equal(padded[own, found].sort().values, padded.topk(count, largest=False).values)
    assert [len(set(row) - {-1}) for row in found.tolist()] == own[:, 0].clamp(max=count).tolist()


@pytest.mark.parametrize(("width", "rank"), [(1, 0), (2, 3), (21, 0), (37, 530)])
def test_the_conditionals(backend, width, rank):
    z, params, noise, low_rank = normal(1, 60, 4), normal(1, 1).abs() + 1, 1 + normal(60).abs(), normal(60, rank) / 80
    members = torch.rand(11, 60).argsort()[:, :width]
    members[::2, : width - 1 : 3] = -1
    matrix = tiled_torch.BACKEND.block(z, z, params, TABLE)[0] + noise.diag() - low_rank @ low_rank.T
    for row, weights in zip(members, backend.conditionals(z, params, TABLE, noise, members, low_rank), strict=True):
        column = matrix[row[row >= 0]][:, row[row >= 0]].inverse()[-1]
        torch.testing.assert_close(weights[row >= 0], column / column[-1].sqrt(), atol=1e-13, rtol=0)
        assert not weights[row < 0].any()
    assert not backend.conditionals(z, params, TABLE, -9 * noise, members, low_rank).any()


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("count", [1, 11])
def test_the_sparse_triangle_and_its_inverse(backend, count, transposed):
    order, own = torch.randperm(90), torch.arange(90)[:, None]
    members = order[torch.cat([(torch.rand(90, 5) * own).long(), own], 1)]
    members[0, :-1] = members[::4, 2] = -1
    weights, v = 0.1 * normal(90, 6), normal(count, 90)
    weights[:, -1] += 1
    matrix = v.new_zeros(90, 91).index_put_((order[own], members), weights, accumulate=True)[:, :90]
    product = backend.sparse_triangular(weights, members.int(), v, False, transposed)
    torch.testing.assert_close(product, v @ (matrix if transposed else matrix.T))
    torch.testing.assert_close(backend.sparse_triangular(weights, members.int(), product, True, transposed), v)


def test_opcheck(backend):
    z, members = normal(1, 6, 4), torch.arange(6)[:, None]
    for operator, arguments in (
        (backend.nearest_earlier, (z[0].float(), 2)),
        (backend.conditionals, (z, z.new_ones(1, 1), TABLE, z.new_ones(6), members, z[0] / 99)),
        (backend.sparse_triangular, (normal(6, 1), members.int(), normal(2, 6), True, False)),
    ):
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}
