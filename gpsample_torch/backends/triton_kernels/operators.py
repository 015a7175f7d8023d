"""The launchers, as torch.library operators."""

from ..interface import Backend, register
from .block import block
from .cosine import cosine_matvec
from .gradient import gradient
from .matvec import SCRATCH, matvec
from .minres import minres_step

BACKEND = Backend(
    "triton",
    **register(
        "triton",
        ["cuda", "cpu"],  # the interpreter takes CPU tensors
        matvec=matvec,
        block=block,
        gradient=gradient,
        minres_step=minres_step,
        cosine_matvec=cosine_matvec,
    ),
    symmetric=False,
    scratch=SCRATCH,
)
