"""The agents of one job, as they come and go."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from paracal_center.job.holdings import Holdings, Lane, combine, deal, share_a_volume
from paracal_center.job.spec import Fleet, JobSpec
from paracal_common.agent_errors import AgentLostError
from paracal_common.errors import InputError, ParacalError, RunError
from paracal_common.inputs.patterns import unmatched
from paracal_common.model.listing import Listing
from paracal_common.model.problem import Problem
from paracal_common.steps.protocol import Agent
from paracal_common.text import index_ranges

_POLL_SECONDS = 0.5
_START_WAIT_SECONDS = 5.0
"""How long a job that could start waits for an agent that may be starting too."""
_REJOIN_SECONDS = 30.0
"""How often a long job looks for agents that are new or back."""


class NobodyHoldsError(RunError):
    """No agent holds any subband of a slot, in a job that may finish without some."""


class Roster:
    """`report` is told the stage while waiting, and may raise to stop; `warn` gets warnings."""

    def __init__(
        self,
        fleet: Fleet,
        spec: JobSpec,
        report: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self._fleet, self._spec, self._report, self._warn = fleet, spec, report, warn
        self._present: dict[str, Agent] = {}
        self._absent: dict[str, str] = {}
        """Why, by name."""
        self._holdings = Holdings([])
        self._looked = -float("inf")
        self._given_up = False

    def find_inputs(self) -> tuple[list[Listing], list[str]]:
        """List a new job's inputs. Also return the reasons to doubt that they are whole."""
        spec, started = self._spec, time.monotonic()
        by_agent: dict[str, list[Listing]] = {}
        while True:
            self._absent.clear()
            by_agent |= self._look()
            names = (listing.name for listings in by_agent.values() for listing in listings)
            missing = unmatched(spec.inputs, names)
            whole = not self._absent or (not missing and share_a_volume(by_agent))
            patience = spec.agent_wait if missing else min(spec.agent_wait, _START_WAIT_SECONDS)
            if whole or time.monotonic() - started >= patience:
                break
            self._pause()
        if missing and not self._absent:
            raise InputError(
                f"{missing[0]}: no agent has such a file. Give a name or a glob pattern under the "
                "agents' data folders; `paracal agents` lists what they hold."
            )
        if missing and not (spec.allow_partial and any(by_agent.values())):
            raise RunError(
                f"{self._absences()} Nobody else had {missing[0]} within {spec.agent_wait:g} s."
            )
        doubts = []
        if whole and self._absent:
            self._warn(
                f"{self._absences()} All that answered share one volume; anything held only by "
                "an absent agent is missing."
            )
        elif self._absent:
            lacking = f"{', '.join(missing[:3])} and any other" if missing else "any"
            self._warn(f"{self._absences()} The solution lacks {lacking} data held only there.")
            if not spec.allow_partial:
                doubts.append(
                    f"The band may not be whole, because of agent {', '.join(self._absent)}. "
                    "Bring it back and calibrate again, or accept this with --allow-partial."
                )
        inputs = combine(by_agent, spec.inputs)
        self.use(inputs)
        for name, listings in by_agent.items():
            self._holdings.add(name, listings)
        return inputs, doubts

    def use(self, inputs: Sequence[Listing]) -> None:
        self._holdings = Holdings(inputs)

    def lose(self, error: AgentLostError) -> None:
        self._present.pop(error.agent, None)
        self._holdings.remove(error.agent)
        self._absent[error.agent] = str(error)
        self._given_up = False

    def deal(self, problem: Problem, lane: Lane) -> tuple[Problem, list[Agent | None]]:
        """Choose each subband's holder, and name its record as that holder does."""
        started = time.monotonic()
        if started - self._looked > _REJOIN_SECONDS:
            self._rejoin()
        dealt, orphans = self._deal(problem, lane)
        while orphans and not self._given_up:
            self._rejoin()
            dealt, orphans = self._deal(problem, lane)
            if orphans and time.monotonic() - started < self._spec.agent_wait:
                self._pause()
            elif orphans and self._spec.allow_partial:
                self._given_up = True
            elif orphans:
                raise RunError(
                    f"{self._orphaned(problem, orphans)} Gave up after {self._spec.agent_wait:g} "
                    "s. Bring the data back and try again, or pass --allow-partial."
                )
        if orphans and not any(dealt):
            raise NobodyHoldsError(self._orphaned(problem, orphans))
        if orphans:
            self._warn(f"{self._orphaned(problem, orphans)} The job went on without them.")
        records = tuple(
            self._holdings.as_held(record, name) if record and name else None
            for record, name in zip(problem.records, dealt, strict=True)
        )
        return replace(problem, records=records), [
            self._present[name] if name else None for name in dealt
        ]

    def _deal(self, problem: Problem, lane: Lane) -> tuple[list[str | None], list[int]]:
        records = problem.records
        dealt = deal([lane.own(self._holdings.holders(x)) if x else () for x in records])
        return dealt, [i for i, record in enumerate(records) if record and not dealt[i]]

    def _rejoin(self) -> None:
        for name, listings in self._look(under_way=True).items():
            self._holdings.add(name, listings)

    def _look(self, *, under_way: bool = False) -> dict[str, list[Listing]]:
        """List the inputs at every agent that is not yet part of the job."""

        def ask(agent: Agent) -> list[Listing] | ParacalError:
            try:
                return agent.list_subbands(self._spec.inputs, self._spec.options)
            except ParacalError as error:
                return error

        agents = [agent for agent in self._fleet.agents() if agent.name not in self._present]
        if len(agents) > 1:
            with ThreadPoolExecutor(len(agents), "listing") as pool:
                answers = list(pool.map(ask, agents))
        else:
            answers = list(map(ask, agents))
        self._looked = time.monotonic()
        found = {}
        for agent, answer in zip(agents, answers, strict=True):
            if isinstance(answer, AgentLostError):
                self._absent[agent.name] = str(answer)
            elif isinstance(answer, ParacalError) and under_way:
                self._absent[agent.name] = f"Agent {agent.name} cannot list the inputs: {answer}"
            elif isinstance(answer, InputError) and any(isinstance(a, list) for a in answers):
                raise InputError(f"{answer} (At agent {agent.name}.)")
            elif isinstance(answer, ParacalError):
                raise answer
            else:
                self._absent.pop(agent.name, None)
                self._present[agent.name], found[agent.name] = agent, answer
        return found

    def _pause(self) -> None:
        self._report(f"waiting for {', '.join(self._absent) or 'an agent with the data'}")
        time.sleep(_POLL_SECONDS)

    def _absences(self) -> str:
        return " ".join(self._absent.values())

    def _orphaned(self, problem: Problem, orphans: list[int]) -> str:
        low, high = problem.frequency_hz[[orphans[0], orphans[-1]]] / 1e6
        return (
            f"{self._absences()} No agent that answers holds subbands {index_ranges(orphans)} "
            f"({low:.6g}-{high:.6g} MHz) as they were when the job began."
        ).strip()
