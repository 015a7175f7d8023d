"""The prior of a kernel with one output, drawn by the routes that the planner has set up."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..autograd import attach, wants_gradient
from ..certificate.record import worst
from ..covariance.batches import Folding
from ..grid import Grid
from ..planning.method import Choice, Route
from ..planning.routing import prepare_routes, repeat_routes
from ..prior import Draw, Frame, Prior
from .model import Model, Specification, specify, specify_together


def _own_inputs(route: Route) -> list[Tensor]:
    """With any trend's features last. As views, none of them is another's source, here or in another route."""
    inputs = [*route.inputs, *([route.problem.trend.features] if route.problem.trend else [])]
    if not any(tensor.requires_grad for tensor in inputs):
        return inputs
    with torch.enable_grad():
        return [tensor.view_as(tensor) if tensor.requires_grad else tensor for tensor in inputs]


def _differentiable_draw(route: Route, inputs: Sequence[Tensor]) -> Draw:
    """The inputs are the base samples, and then the route's."""
    team, base = route.problem.covariance.team, inputs[0]
    keep = wants_gradient(inputs)
    with torch.no_grad():
        values, certificate, pullback = route.draw(base.detach().clone() if keep else base, keep)
        values = team.broadcast(values)
    if not keep:
        return Draw(values, certificate)

    def gradients(cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
        team.require_same("gradients of the draw", [cotangent, wanted], cotangent.device)
        by_base, by_noise, by_covariance = pullback(cotangent.contiguous(), any(wanted[1:]))
        found = [(by_base() if wanted[0] else None) if callable(by_base) else by_base, by_noise, *(by_covariance or [])]
        found += [None] * (len(inputs) - len(found))
        return [g if g is None else team.broadcast(g) for g in found]

    return Draw(attach(values.clone(), gradients, inputs), certificate)


def _draw_with_trend(route: Route, inputs: Sequence[Tensor], base: Tensor) -> Draw:
    """The trend takes the first base samples."""
    if (trend := route.problem.trend) is None:
        own = base if base.shape[-1] == route.base_size else base[..., : route.base_size]
        return _differentiable_draw(route, [own, *inputs])
    values, certificate = _differentiable_draw(route, [base[..., trend.rank : route.total_base_size], *inputs[:-1]])
    return Draw(values.baddbmm(base[..., : trend.rank], inputs[-1].mT), certificate)


def _label(items: Sequence[int]) -> str:
    if len(items) > 2 and items[-1] - items[0] == len(items) - 1:
        return f"items {items[0]} to {items[-1]}"
    return f"item{'s' * (len(items) > 1)} {', '.join(map(str, items))}"


class RoutedPrior(Prior):
    def __init__(self, specification: Specification, routes: list[Choice]) -> None:
        self._specification, self._routes, covariance = specification, routes, specification.problem.covariance
        own = [route for route, _ in routes]
        self._base_size = max((route.total_base_size for route in own), default=covariance.n)
        self._concessions = {text for route in own for ledger in route.ledgers for text in ledger.promise.concessions}
        self._by_route = [(route, _own_inputs(route)) for route in own]
        self._inputs = [tensor for _, inputs in self._by_route for tensor in inputs]
        self._largest_deviation = max((route.largest_deviation for route in own), default=0.0)
        if trends := [route.problem.trend for route in own if route.problem.trend]:
            largest = covariance.read(torch.cat([trend.variances for trend in trends]).max())
            self._largest_deviation += math.sqrt(largest)
        self._order = self._places = None
        if len(own) > 1 and (order := [item for route in own for item in route.origin.items]) != sorted(order):
            self._order = torch.tensor(order, device=covariance.device)
            self._places = self._order.argsort()
        event, (*_, batch, mean, dtype, largest_mean, _) = specification.grid_shape or (covariance.n,), specification
        self._finish(Frame(covariance, batch, event, dtype, mean, largest_mean))

    @classmethod
    def prepare(cls, model: Model, x: Tensor | Grid, draws: int, like: "RoutedPrior | None") -> "RoutedPrior":
        if model.team.size == 1:
            specification, inspection = specify(model, x, draws)
        else:
            specification, inspection = specify_together(model, x, draws, like is not None)
        if like is not None:
            like._require_like(specification)
        if specification.problem.noise.numel() == 0:
            inspection.run_checks()
            return cls(specification, [])
        if like is None:
            routes = prepare_routes(specification.problem, specification.selection, inspection)
        else:
            routes = repeat_routes(specification.problem, like._routes, inspection)
        return cls(specification._replace(largest_mean=inspection.magnitudes.get("mean", 0.0)), routes)

    def _require_like(self, other: Specification) -> None:
        own, theirs = (
            f"{covariance.batch} x {covariance.n:,} points on {covariance.device}"
            for covariance in (self._covariance, other.problem.covariance)
        )
        if own != theirs:
            raise ValueError(f"the prior given as like= is for {own}, but this one is for {theirs}: leave like= out")
        asked = type(other.selection.methods[0]) if other.selection.asked else object
        for route, _ in self._routes:
            if not isinstance(route.origin.method, asked):
                raise ValueError(
                    f"the prior given as like= draws by {type(route.origin.method).__name__}, but this one needs "
                    f"{asked.__name__}: leave like= out"
                )

    def _variance(self) -> Tensor:
        problem = self._specification.problem
        total = problem.covariance.diagonal() + problem.noise
        if problem.has_images and self._routes:
            total = torch.stack([route.variance for route, _ in self._routes])
        return total.view(*self._specification.covariance_batch, self._size)

    def explain(self) -> str:
        def told(route: Route, reason: str) -> str:
            ledgers = route.ledgers
            if route.origin.takes == "stack":
                reason += f"\n  {len(ledgers)} set up together; the weakest has"
                ledgers = [max(ledgers, key=lambda ledger: ledger.bound)]
            text = "\n  ".join([reason, *map(str, ledgers)])
            return f"{_label(route.origin.items)}: {text}" if len(self._routes) > 1 else text

        return "\n".join(told(*choice) for choice in self._routes) or "there is nothing to draw"

    def _centred(self, base: Tensor) -> Draw:
        folding = Folding(base.shape[:-1], self._specification.covariance_batch)
        flat = folding.fold(base)
        if len(self._routes) == 1:
            values, certificate = _draw_with_trend(*self._by_route[0], flat)
            return Draw(folding.unfold(values), certificate)
        flat = flat if self._order is None else flat[self._order]
        parts = flat.split([len(route.origin.items) for route, _ in self._routes])
        draws = [_draw_with_trend(*own, part) for own, part in zip(self._by_route, parts, strict=True)]
        values = torch.cat([draw.values for draw in draws])
        values = values if self._places is None else values[self._places]
        return Draw(folding.unfold(values), worst([draw.certificate for draw in draws]))
