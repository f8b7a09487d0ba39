"""A calibration's progress on standard error: a live bar on a terminal, a few lines otherwise."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from paracal.cli._terminal import say
from paracal_center.job.spec import Monitor, Progress
from paracal_common.system.printable import printable

_SECONDS_BETWEEN_LINES = 5.0


class _Lines(Monitor):
    def __init__(self) -> None:
        self._last = time.monotonic()

    def progress(self, progress: Progress) -> None:
        if time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            done, total, stage, rounds = progress
            say(f"{done} of {total} solves, {rounds} rounds: {stage}" if total else stage)

    def warn(self, warning: str) -> None:
        say(f"warning: {warning}")


class _Bar(Monitor):
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self.display = progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(bar_width=20),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self.display.add_task("starting", total=None)

    def progress(self, progress: Progress) -> None:
        done, total, stage, rounds = progress
        text = printable(f"round {rounds}: {stage}" if rounds else stage)
        self.display.update(self._task, completed=done, total=total or None, description=text)

    def warn(self, warning: str) -> None:
        self.display.console.out(f"warning: {printable(warning)}", highlight=False)


@contextmanager
def progress_display() -> Iterator[Monitor]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    bar = _Bar()
    with bar.display:
        yield bar
