"""Work cut into parts of bounded size."""

from collections.abc import Iterator


def spans(size: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, size)) for start in range(0, size, step))
