"""Where a solve's time goes."""

import time
from collections import Counter

from paracal._calibrate import run_calibration
from paracal._tables import markdown_table
from paracal_center.job.spec import Monitor
from paracal_common.options import Options
from paracal_common.system.settings import ResourceSettings


class StageClock(Monitor):
    """Charges the time between two reports of progress to the stage of the first."""

    def __init__(self):
        self.seconds = Counter()
        self._stage, self._since = "reading", time.perf_counter()

    def progress(self, progress):
        now = time.perf_counter()
        self.seconds[self._stage] += now - self._since
        self._stage, self._since = progress.stage or self._stage, now


def stages(bench):
    """Where the time goes at SKA-Low size, on one thread"""
    inputs = (str(bench.observation("ska-low")),)
    seconds = Counter()
    for _ in range(bench.repeats):
        clock = StageClock()
        run_calibration(
            inputs,
            None,
            Options(sector=0.01),
            ResourceSettings(threads=1),
            agents=None,
            center=None,
            allow_partial=False,
            monitor=clock,
        )
        seconds += clock.seconds
    rows = [
        [stage, spent / bench.repeats, 100 * spent / seconds.total()]
        for stage, spent in seconds.items()
    ]
    yield markdown_table(["stage", "mean time (s)", "%"], rows)
