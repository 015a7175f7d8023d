"""Progress bars that cost nothing while hidden."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm

Report = Callable[[float], None]

_PATIENCE_SECONDS = 1.5  # shorter work shows no bar
_NEARLY_DONE = 0.999  # the fractions are estimates, and tqdm warns of one above the total


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str) -> Iterator[Report]:
    """Yields a function of the fraction done. None shows the bar only for long work on a terminal."""
    if not (wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda fraction: None
        return
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc=label, total=1.0, bar_format=layout, leave=False, delay=0 if wanted else _PATIENCE_SECONDS) as bar:
        yield lambda fraction: bar.update(max(0.0, min(fraction, _NEARLY_DONE) - bar.n))
