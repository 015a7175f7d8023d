"""Tables of polynomials, as `linalg.lookup` makes them: on a device, and evaluated in plain torch."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.lookup import PIECE_BITS, TERMS, matern_lookup
from .description import order_of

_SHIFT = 52 - PIECE_BITS


@functools.lru_cache(maxsize=16)
def _on_device(order: float, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(matern_lookup(order).rows, device=device)


def lookup_of(table: Sequence[int], otherwise: Tensor) -> Tensor:
    """For the factors in `table`, on the device of the tensor that stands in if they need none."""
    return _on_device(order, otherwise.device) if (order := order_of(table)) else otherwise


def look_up(rows: Tensor, squares: Tensor) -> Tensor:
    """Differentiable in the squared distances."""
    rows, pieces = rows.view(-1, TERMS), squares.detach().view(torch.int64) >> _SHIFT
    offset, last = rows[0, :2].long()
    index = (pieces + offset).clamp_(min=1).minimum(last)
    low, high = (((index - offset + step) << _SHIFT).view(torch.float64) for step in (0, 1))
    x = ((squares - low) / (high - low)).clamp(0, 1) - 0.5
    values = rows[:, -1].take(index)
    for column in rows.unbind(1)[-2::-1]:
        values = torch.addcmul(column.take(index), values, x)
    return values
