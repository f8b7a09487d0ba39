"""Which agent can read which subband, and the dealing of a slot's subbands to them."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paracal_common.inputs.patterns import is_glob, matches
from paracal_common.model.listing import Listing, Record


def _contents(listing: Listing) -> list[Hashable]:
    """A key for each subband that is equal wherever the same data lie, under whatever name."""
    whole = listing.fingerprint
    return [
        (digest or (whole, index), listing.history(index))
        for index, digest in enumerate(listing.digest.tolist())
    ]


def _has_grown(earlier: Listing, later: Listing) -> bool:
    """Whether these are two looks at one file that is still being recorded."""
    if not np.array_equal(earlier.frequency_hz, later.frequency_hz):
        return False
    before, after = (
        [x.n_recorded(index) for index in range(len(x.frequency_hz))] for x in (earlier, later)
    )
    # Without digests of its samples, only its times show that a file is the same one.
    hashed = earlier.sample_digest is not None
    return sum(before) < sum(after) and all(
        np.array_equal(earlier.time_unix_s[:n, i], later.time_unix_s[:n, i], equal_nan=hashed)
        and (not hashed or earlier.history(i, n) == later.history(i, n))
        for i, n in enumerate(before)
    )


def combine(by_agent: Mapping[str, Sequence[Listing]], patterns: Sequence[str]) -> list[Listing]:
    """A job's inputs: without replicas, and with namesakes on different disks told apart."""
    if len(by_agent) == 1:
        return list(*by_agent.values())
    namesakes = defaultdict(list)
    for listings in by_agent.values():
        for listing in listings:
            namesakes[listing.name].append(listing)
    known: set[Hashable] = set()
    taken: set[str] = set()
    combined = []
    for agent, listings in by_agent.items():
        # One agent's own duplicates stay, for the plan to name.
        new = [
            listing
            for listing in listings
            if not known.issuperset(_contents(listing))
            and not any(_has_grown(other, listing) for other in namesakes[listing.name])
        ]
        combined += [
            (x.name, f"{x.name} at {agent}" if x.name in taken else x.name, x) for x in new
        ]
        combined += [(x.name, f"{x.name} at {agent}", x) for x in listings if x.unfinished]
        taken.update(listing.name for listing in new)
        known.update(key for listing in new for key in _contents(listing))

    # Inputs without times form slots in the order given, which must not depend on the disks.
    exact = {pattern: index for index, pattern in reversed(list(enumerate(patterns)))}
    globs = [(index, pattern) for index, pattern in enumerate(patterns) if is_glob(pattern)]

    def place(name: str) -> tuple[int, str]:
        found = next((index for index, pattern in globs if matches(pattern, name)), len(patterns))
        return min(found, exact.get(name, found)), name

    combined.sort(key=lambda entry: place(entry[0]))
    return [replace(listing, name=alias) for _, alias, listing in combined]


def share_a_volume(by_agent: Mapping[str, Sequence[Listing]]) -> bool:
    """Whether several agents answered and all read the very same files; copies do not count."""
    held = {frozenset((x.fingerprint, x.stamp) for x in listings) for listings in by_agent.values()}
    return len(by_agent) > 1 and len(held) == 1


class Holdings:
    """For each subband of a job's inputs, the agents that hold it and what they call it."""

    def __init__(self, inputs: Sequence[Listing]) -> None:
        self._inputs = {listing.name: listing for listing in inputs}
        self._contents = {listing.name: _contents(listing) for listing in inputs}
        self._unhashed = any(x.sample_digest is None and not x.unfinished for x in inputs)
        """Whether the job was begun by a release that hashed only some samples."""
        self._held: dict[str, dict[Hashable, Record]] = {}

    def add(self, agent: str, listings: Sequence[Listing]) -> None:
        held = self._held[agent] = {}
        for listing in listings:
            earlier = self._inputs.get(listing.name)
            grown = earlier is not None and _has_grown(earlier, listing)
            looks = [self._contents[listing.name] if grown else _contents(listing)]
            if self._unhashed:
                looks.append(_contents(replace(listing, sample_digest=None)))
            for subband, keys in enumerate(zip(*looks, strict=True)):
                n_times = listing.n_recorded(subband)
                record = Record(
                    listing.name, 0, subband, listing.history(subband, n_times), n_times
                )
                for key in keys:
                    held.setdefault(key, record)

    def remove(self, agent: str) -> None:
        self._held.pop(agent, None)

    def holders(self, record: Record) -> tuple[str, ...]:
        key = self._contents[record.file][record.subband]
        return tuple(agent for agent, held in self._held.items() if key in held)

    def as_held(self, record: Record, agent: str) -> Record:
        held = self._held[agent][self._contents[record.file][record.subband]]
        return replace(held, time=record.time)


class Lane(NamedTuple):
    """Which of some solves that run side by side."""

    place: int = 0
    of: int = 1

    def own(self, agents: tuple[str, ...]) -> tuple[str, ...]:
        """Agents that can be shared out evenly are, so that no solve waits for another's step."""
        return agents if len(agents) % self.of else agents[self.place :: self.of]


ALONE = Lane()


def deal(candidates: Sequence[tuple[str, ...]]) -> list[str | None]:
    """Give each subband to one of its candidates, in balanced runs; None if it has none."""
    groups = defaultdict(list)
    for subband, agents in enumerate(candidates):
        if agents:
            groups[agents].append(subband)
    dealt: list[str | None] = [None] * len(candidates)
    load: Counter[str] = Counter()
    # Subbands with the least choice go first, so that the others can even out the load.
    for agents in sorted(groups, key=len):
        shares = []
        for _ in groups[agents]:
            shares.append(min(agents, key=load.__getitem__))
            load[shares[-1]] += 1
        for subband, agent in zip(groups[agents], sorted(shares, key=agents.index), strict=True):
            dealt[subband] = agent
    return dealt
