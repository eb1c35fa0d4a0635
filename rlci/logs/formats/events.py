"""TensorBoard's event files: each tag with scalars is a column."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from rlci.logs.formats.stream import Stream
from rlci.logs.tables import MIN_BLOCK_ROWS, Block, HeaderTest, LogError, Table, import_extra

#: Before a record stand its length and that length's checksum, and after it its own.
_HEAD, _TAIL = struct.Struct("<QI"), struct.Struct("<I")
_MAX_RECORD = 1 << 30
_SAMPLE_RECORDS = 2_000


class EventTable(Table):
    """The event files of one run, oldest first. A row is one logged value."""

    unit = "points"

    def __init__(self, streams: Sequence[Stream]) -> None:
        super().__init__()
        self._streams, self._is_listed = streams, False
        self._event = _tensorboard("compat.proto.event_pb2").Event
        self._array_of = _tensorboard("util.tensor_util").make_ndarray
        self._checksum = _tensorboard("summary.writer.record_writer").masked_crc32c
        self.look_further(bool)

    def look_further(self, is_enough: HeaderTest) -> None:
        """Add the tags of later events."""
        if self._is_listed or is_enough(self.names):
            return
        for count, (stream, record, _) in enumerate(self._records([]), 1):
            for value in self._parse(stream, record).summary.value:
                if value.tag not in self.names and self._scalar(value) is not None:
                    self.names.append(value.tag)
            if count % _SAMPLE_RECORDS == 0 and is_enough(self.names):
                return
        self._is_listed = True

    def _read(self, columns: Sequence[int]) -> Iterator[Block]:
        """The values of `columns`, numbered by their steps."""
        tags, points = [self.names[column] for column in columns], []
        for point in self._points(tags):
            points.append(point)
            if len(points) == MIN_BLOCK_ROWS:
                yield _block(points, tags)
                points = []
        yield _block(points, tags)

    def _points(self, tags: list[str]) -> Iterator[tuple[int, str, float]]:
        spellings = [tag.encode() for tag in tags]
        spans: dict[str, tuple[int, int]] = {}
        for stream, record, checksum in self._records(self.notes):
            if not any(spelling in record for spelling in spellings):
                continue
            if self._checksum(record) != checksum:
                raise LogError(f"{stream.name} is damaged (a checksum fails); use a whole copy")
            event = self._parse(stream, record)
            for value in event.summary.value:
                if value.tag in tags and (number := self._scalar(value)) is not None:
                    first, latest = spans.get(value.tag, (event.step, event.step))
                    if event.step < latest:
                        self._go_back(stream, value.tag, latest, event.step, event.step <= first)
                    spans[value.tag] = first, event.step
                    yield event.step, value.tag, number

    def _go_back(self, stream: Stream, tag: str, latest: int, step: int, is_anew: bool) -> None:
        fact = f"{tag!r} goes back from step {latest:,} to {step:,} in {stream.path.name}"
        if is_anew and len(self._streams) > 1:
            raise LogError(f"{fact}, so the folder holds several runs; give their event files")
        if not self.warnings:
            self.warnings.append(f"{fact}, as in a resumed run; all values were read, as logged.")
            self.notes += self.warnings

    def _records(self, notes: list[str]) -> Iterator[tuple[Stream, bytes, int]]:
        for number, stream in enumerate(self._streams):
            data = bytearray()
            for piece in stream.pieces(1 << 20):
                data += piece
                self.done, at = (number + stream.done) / len(self._streams), 0
                while len(data) - at >= _HEAD.size:
                    length, start = _HEAD.unpack_from(data, at)[0], at + _HEAD.size
                    if length > _MAX_RECORD:
                        raise LogError(f"{stream.name} is damaged; use a whole copy")
                    if (end := start + length) + _TAIL.size > len(data):
                        break
                    yield stream, bytes(data[start:end]), _TAIL.unpack_from(data, end)[0]
                    at = end + _TAIL.size
                del data[:at]
            if len(data) >= _HEAD.size and self._checksum(data[:8]) != _HEAD.unpack_from(data)[1]:
                raise LogError(f"{stream.name} is damaged (a checksum fails); use a whole copy")
            if data:
                notes.append(
                    f"The last event of {stream.path.name} was cut short while it was written, "
                    "so it was dropped."
                )

    def _parse(self, stream: Stream, record: bytes) -> Any:
        from google.protobuf.message import DecodeError

        try:
            return self._event.FromString(record)
        except DecodeError as error:
            raise LogError(f"{stream.name} is damaged ({error}); use a whole copy") from None

    def _scalar(self, value: Any) -> float | None:
        """The number in a summary's value. TensorFlow 2 writes a tensor without axes."""
        kind = value.WhichOneof("value")
        if kind == "tensor" and value.tensor.dtype and not value.tensor.tensor_shape.dim:
            array = self._array_of(value.tensor)
            return float(array) if array.dtype.kind in "biuf" else None
        return value.simple_value if kind == "simple_value" else None


def _tensorboard(module: str) -> Any:
    return import_extra(f"tensorboard.{module}", "tensorboard", "TensorBoard's event files")


def _block(points: list[tuple[int, str, float]], tags: list[str]) -> Block:
    columns = [
        pa.array([value if own == tag else None for _, own, value in points], pa.float64())
        for tag in tags
    ]
    return Block(np.array([step for step, _, _ in points], np.int64), columns)
