"""The methods' settings. Whatever is left as None is chosen to meet the tolerance."""

from dataclasses import dataclass
from typing import Literal

from ..checks import check_count, check_fraction
from ..preconditioners import BUILDERS


def _check_counts(options: object, **least: int) -> None:
    for name, smallest in least.items():
        if getattr(options, name) is not None:
            check_count(name, getattr(options, name), smallest)


@dataclass(frozen=True)
class Cholesky:
    """The dense factor: n^3 / 3 operations and n^2 numbers."""


@dataclass(frozen=True)
class LowRank:
    """Pivoted Cholesky, stopped once what is left cannot be detected."""

    max_rank: int | None = None
    """By default, what fits in half of the free memory."""

    def __post_init__(self) -> None:
        _check_counts(self, max_rank=1)


@dataclass(frozen=True)
class _Krylov:
    preconditioner: str = "auto"
    """"auto", "none", "nystrom", "id" or "vecchia"."""
    rank: int | Literal["sqrt"] | None = None
    """Of the low-rank part. "sqrt" is the paper's floor(sqrt(n)). With "vecchia" it comes first."""
    quadrature_points: int | None = None
    iterations: int | None = None
    """Fixes the fidelity: the draw is returned with whatever bound it reached."""
    eta: float | None = None
    """The share of the whitened noise kept under the square root; one half by default."""
    neighbours: int | None = None
    """How many predecessors Vecchia conditions each point on."""
    precision: str = "auto"
    """"float64" throughout, "mixed" to use float32 products where they do no harm, or "auto"."""

    def __post_init__(self) -> None:
        if self.preconditioner not in ("auto", *BUILDERS):
            raise ValueError(f"preconditioner must be one of {('auto', *BUILDERS)}, got {self.preconditioner!r}")
        if self.precision not in ("auto", "float64", "mixed"):
            raise ValueError(f'precision must be "auto", "float64" or "mixed", got {self.precision!r}')
        _check_counts(self, quadrature_points=1, iterations=1, neighbours=1)
        if self.rank != "sqrt":
            _check_counts(self, rank=0)
        if self.eta is not None:
            check_fraction("eta", self.eta)
        if self.rank and self.preconditioner == "none":
            raise ValueError('rank has no meaning with preconditioner="none": drop one of them')
        if self.neighbours and self.preconditioner not in ("auto", "vecchia"):
            raise ValueError('neighbours needs preconditioner="vecchia"')


@dataclass(frozen=True)
class CIQ(_Krylov):
    """Contour-integral quadrature with multi-shift MINRES: O(Qn) memory per draw."""


@dataclass(frozen=True)
class Lanczos(_Krylov):
    """V sqrt(T) e_1 from a stored Lanczos basis: O(Jn) memory per draw."""


@dataclass(frozen=True)
class RFF:
    """Random Fourier features."""

    features: int | None = None
    """An even number, half sines and half cosines. Fixes the fidelity; by default it comes from the lemma."""
    seed: int = 0
    """Picks the frequencies, which all draws of one prior share."""

    def __post_init__(self) -> None:
        _check_counts(self, features=2, seed=0)
        if self.features is not None and self.features % 2:
            raise ValueError(f"features must be even, as sines and cosines come in pairs, got {self.features}")


Method = Cholesky | LowRank | CIQ | Lanczos | RFF
BY_NAME: dict[str, Method | None] = {
    "auto": None,
    "cholesky": Cholesky(),
    "lowrank": LowRank(),
    "ciq": CIQ(),
    "lanczos": Lanczos(),
    "rff": RFF(),
}


def resolve(method: object) -> Method | None:
    """None stands for "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in BY_NAME:
        return BY_NAME[method]
    raise ValueError(
        f"method must be one of {tuple(BY_NAME)} or an instance from gpsample_torch.methods, got {method!r}"
    )
