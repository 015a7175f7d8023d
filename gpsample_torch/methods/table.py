"""Every method, by the name that users give it."""

from ..planning.method import Method, Selection
from . import CIQ, RFF, Cholesky, Lanczos, LowRank, Split

METHODS: dict[str, Method] = {
    "cholesky": Cholesky(),
    "split": Split(),
    "lowrank": LowRank(),
    "ciq": CIQ(),
    "lanczos": Lanczos(),
    "rff": RFF(),
}
"""The planner asks them in this order, so one whose probes are costly comes after those that may spare it them."""


def resolve(method: object) -> Selection:
    if isinstance(method, Method):
        return Selection((method,), asked=True)
    if isinstance(method, str) and method in METHODS:
        return Selection((METHODS[method],), asked=True)
    if isinstance(method, str) and method == "auto":
        return Selection(tuple(METHODS.values()), asked=False)
    raise ValueError(
        f"method must be one of {('auto', *METHODS)} or an instance from gpsample_torch.methods, got {method!r}"
    )
