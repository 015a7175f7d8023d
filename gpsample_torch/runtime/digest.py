"""A short name for some tensors and settings, which differs whenever they do."""

import hashlib
from collections.abc import Iterable
from typing import Any

from torch import Tensor


def digest_of(things: Iterable[Any]) -> bytes:
    digest = hashlib.sha256()
    for thing in things:
        if isinstance(thing, Tensor):
            digest.update(thing.detach().cpu().numpy().tobytes())
            thing = thing.shape
        digest.update(repr(thing).encode())
    return digest.digest()
