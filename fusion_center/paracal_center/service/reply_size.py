"""Replies that fit gRPC's default limit of 4 MiB, which few clients think to raise."""

from collections.abc import Sequence

from paracal_api.v1.center_pb2 import Agent, Job
from paracal_common.wire.answering import shortened

MOST_REPLY_BYTES = 2**22 - 2**16
"""The rest is left for the fields around the jobs or agents."""
_MOST_OPTION_BYTES = 2**17
"""Twice the longest list that an option takes. Only a name that is absurdly long is larger."""
_FRAMING_BYTES = 4
"""Most that an entry of a repeated field takes beside its content."""


def fit_job(job: Job) -> Job:
    """Cut a job short in place if it is too large for a reply. Any other is left alone."""
    if job.ByteSize() <= MOST_REPLY_BYTES:
        return job
    for texts in (job.warnings, job.result.reasons):
        for index, text in enumerate(texts):
            texts[index] = shortened(text)
    if job.failure.message:
        job.failure.message = shortened(job.failure.message)
    for option in job.options.fields.values():
        if option.ByteSize() > _MOST_OPTION_BYTES:
            option.string_value = "(too long to show)"
    excess, kept = job.ByteSize() - MOST_REPLY_BYTES, len(job.inputs)
    while excess > 0 and kept > 1:
        kept -= 1
        excess -= len(job.inputs[kept].encode())
    job.inputs_omitted += len(job.inputs) - kept
    del job.inputs[kept:]
    return job


def fit_agents(agents: Sequence[Agent]) -> Sequence[Agent]:
    """If the lists of files are too long together, cut each to an equal share, in place."""
    if sum(agent.ByteSize() for agent in agents) > MOST_REPLY_BYTES:
        for agent in agents:
            excess = agent.ByteSize() + _FRAMING_BYTES - MOST_REPLY_BYTES // len(agents)
            while excess > 0 and agent.status.files:
                excess -= agent.status.files.pop().ByteSize()
                agent.status.files_truncated = True
    return agents
