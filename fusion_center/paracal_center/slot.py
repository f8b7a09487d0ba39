"""The calibration of one time slot and polarisation, from screening to verdict."""

from collections.abc import Callable, Sequence

from paracal_common.options import Options
from paracal_common.problem import Problem
from paracal_common.protocol import Agent
from paracal_common.result import SlotResult


def solve_slot(
    problem: Problem,
    holders: Sequence[Agent | None],
    options: Options,
    *,
    solve_id: str,
    want_images: bool,
    on_round: Callable[[str, int], None],
) -> SlotResult:
    """Solve with each subband at its holder. `on_round` gets the stage and the rounds so far.

    The answer does not depend on which agent holds what, so a slot that loses an agent is simply
    solved again. Errors from an agent or from `on_round` pass through, after the solve is closed.
    """
    raise NotImplementedError
