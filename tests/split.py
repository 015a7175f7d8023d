"""What the tests of the split route share: reading off its root, and steering its plan at small n."""

import torch

from gpsample_torch.methods.split import census, costs, plan


def root_rows(prior, chosen=None):
    """The rows of the root for some points, as gradients in the base samples; and the certificate.

    A draw must agree with them, since it does not run the same code.
    """
    n, device = prior.event_shape[0], prior.mean.device
    chosen = torch.arange(n, device=device) if chosen is None else chosen
    base = torch.randn(1, prior.base_size, dtype=torch.float64, device=device)
    values, certificate = prior.draw(base_samples=base)
    cotangents = base.new_zeros(len(chosen), n).scatter_(1, chosen[:, None], 1)
    (route, _), *_ = prior._routes
    copies = 1 if certificate.method == "split" else len(chosen)  # a split's transpose does not look at the draw
    with torch.no_grad():
        rows = route.draw(base.repeat(1, copies, 1), True).pullback(cotangents[None], False).base
        rows = (rows() if callable(rows) else rows)[0]
    torch.testing.assert_close(rows @ base[0], values[0, chosen].detach(), atol=1e-10 * rows.norm(dim=1).max(), rtol=0)
    return rows, certificate


def square_root(rows):
    """With the same covariance, and as few columns as rows."""
    return torch.linalg.qr(rows.T, mode="r").R.T


def cut_finely(monkeypatch, excess=30.0, insist=False):
    """A few points would leave nothing to the lattices. This rules out near parts that outweigh the noise by more.

    With `insist`, the largest of the others is taken.
    """
    near = costs.Costs.near

    def steered(self, gaussians):
        found = near(self, gaussians)
        return found._replace(
            seconds=1e3 if found.excess > excess else -gaussians.variance if insist else found.seconds
        )

    monkeypatch.setattr(costs.Costs, "near", steered)


def choose_bands(monkeypatch, periodic):
    """Makes an FFT look cheap, or rules it out."""
    bands = costs.Costs.periodic

    def steered(self, *arguments):
        return [band._replace(seconds=band.seconds / 4) for band in bands(self, *arguments) if periodic]

    monkeypatch.setattr(costs.Costs, "periodic", steered)


def divide_early(monkeypatch):
    """Makes a cluster of a few dozen points go on alone."""
    for module, name, value in (
        (census, "_CROWDED", 12), (plan, "_SLOW_SECONDS", 0), (plan, "_SLOW_RATIO", 0), (plan, "_CLEAR_GAIN", 1e9)
    ):  # fmt: skip
        monkeypatch.setattr(module, name, value)


def plans_of(prior):
    return [part.plan for part in prior._routes[0].route._parts]
