"""Progress on stderr: a bar in a terminal or a notebook, and a plain line now and then in a log."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_LINE_SECONDS = 30.0


@contextlib.contextmanager
def progress(
    total: int, description: str, done: int = 0, shown: bool = True
) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with each number of finished channels. Short work shows nothing."""
    if not shown:
        yield lambda count: None
        return
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm import tqdm

        with tqdm(total=total, initial=done, desc=description, unit="ch", delay=1, leave=False) as bar:
            yield bar.update
        return
    last = time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, last
        done += count
        if time.monotonic() - last >= _LINE_SECONDS:
            last = time.monotonic()
            print(f"{description}: {100 * done // total}%", file=sys.stderr, flush=True)

    yield advance
