"""A message with large arrays as a stream of small messages, as `array.proto` describes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from google.protobuf.message import Message

from paracal_api.v1 import array_pb2

Whole = TypeVar("Whole", bound=Message)
Place = tuple[tuple[str, int | None], ...]
"""Field names, and indices in repeated fields, that lead to an array."""

CHUNK_BYTES = 2**20


def split(message: Whole, chunk_bytes: int = CHUNK_BYTES) -> Iterator[Whole]:
    """Yield `message`, cut short in place, and then the rest of its arrays' data."""
    rest, room = [], chunk_bytes
    for place, array in _arrays(message):
        data = array.data
        if len(data) > room:
            array.data = data[:room]
            rest.append((place, data, room))
        room = max(room - len(data), 0)
    yield message
    for place, data, sent in rest:
        for start in range(sent, len(data), chunk_bytes):
            part = type(message)()
            _reach(part, place).data = data[start : start + chunk_bytes]
            yield part


def join(parts: Iterable[Whole]) -> Whole:
    stream = iter(parts)
    whole = next(stream)
    rest: dict[Place, list[bytes]] = defaultdict(list)
    for part in stream:
        for place, array in _arrays(part):
            rest[place].append(array.data)
    for place, pieces in rest.items():
        array = _reach(whole, place)
        array.data = b"".join([array.data, *pieces])
    return whole


def _arrays(message: Message, place: Place = ()) -> Iterator[tuple[Place, array_pb2.Array]]:
    if isinstance(message, array_pb2.Array):
        yield place, message
        return
    for field, content in message.ListFields():
        if isinstance(content, Message):
            yield from _arrays(content, (*place, (field.name, None)))
        elif field.message_type is not None and not field.message_type.GetOptions().map_entry:
            for index, item in enumerate(content):
                yield from _arrays(item, (*place, (field.name, index)))


def _reach(message: Any, place: Place) -> Any:
    for name, index in place:
        message = getattr(message, name)
        if index is not None:
            while len(message) <= index:
                message.add()
            message = message[index]
    return message
