"""TensorBoard's event files, in which each tag with scalar values is a column."""

import struct
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from rlci.logs.formats.files import LogFile
from rlci.logs.tables import (
    MIN_BLOCK_ROWS,
    CellBlock,
    HeaderTest,
    LogError,
    Table,
    import_extra,
    matching_columns,
)

if TYPE_CHECKING:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary

#: A record is preceded by its length and that length's checksum, and followed by its own checksum.
_PREFIX, _SUFFIX = struct.Struct("<QI"), struct.Struct("<I")
_MAX_RECORD_BYTES = 1 << 30
#: The search for tags goes on for this many records at a time.
_SEARCH_RECORDS = 2_000


def is_event_file(name: str) -> bool:
    """Whether TensorBoard takes a file of this name for an event file."""
    return "tfevents" in name


def holds_only_settings(file: LogFile) -> bool:
    """Whether `add_hparams` wrote `file`, which it puts in a folder of its own below its run's."""
    if b"_hparams_/" not in file.first_bytes(4_096):
        return False
    table = EventTable([file])
    return not table.names or len(set(table.step_range(table.names))) == 1


class EventTable(Table):
    """The event files of one run, oldest first. A row is one logged value."""

    unit, rows_are_steps = "points", True

    def __init__(self, files: Sequence[LogFile]) -> None:
        super().__init__()
        self._files, self._has_all_tags = files, False
        self._event_type = _tensorboard("compat.proto.event_pb2").Event
        self._to_array = _tensorboard("util.tensor_util").make_ndarray
        self._checksum = _tensorboard("summary.writer.record_writer").masked_crc32c
        self.discover_columns(bool)

    def discover_columns(self, is_enough: HeaderTest) -> None:
        """Add the tags of later events."""
        if self._has_all_tags or is_enough(self.names):
            return
        for count, (file, record, _) in enumerate(self._records([]), 1):
            for value in self._parse(file, record).summary.value:
                if value.tag not in self.names and self._scalar(value) is not None:
                    self.names.append(value.tag)
            if count % _SEARCH_RECORDS == 0 and is_enough(self.names):
                return
        self._has_all_tags = True

    def share_rows(self, first: int, second: int) -> bool:
        """Each tag has rows of its own."""
        return first == second

    def find_tags(self, columns: Sequence[str]) -> list[str]:
        """The tags that match any of `columns`, or all known tags if there are no `columns`."""

        def matches(names: Sequence[str]) -> list[str]:
            return [names[at] for column in columns for at in matching_columns(names, column)]

        if not columns:
            return self.names
        self.discover_columns(lambda names: bool(matches(names)))
        return matches(self.names)

    def step_range(self, tags: list[str]) -> tuple[int, int]:
        """The lowest and the highest step at which one of `tags` was logged."""
        steps = np.fromiter((step for step, _, _ in self._points(tags)), np.int64)
        return int(steps.min()), int(steps.max())

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the values of `columns`, with rows numbered by their steps."""
        tags, points = [self.names[column] for column in columns], []
        for point in self._points(tags):
            points.append(point)
            if len(points) == MIN_BLOCK_ROWS:
                yield _block(points, tags)
                points = []
        yield _block(points, tags)

    def _points(self, tags: list[str]) -> Iterator[tuple[int, str, float]]:
        """Yield the step, the tag and the value of each scalar with one of `tags`."""
        encoded = [tag.encode() for tag in tags]
        latest_steps: dict[str, int] = {}
        for file, record, checksum in self._records(self.notes):
            # Checksums and parsing are slow, so records that cannot have a wanted tag are skipped.
            if not any(tag in record for tag in encoded):
                continue
            if self._checksum(record) != checksum:
                raise _damage_error(file, "a checksum fails")
            event = self._parse(file, record)
            for value in event.summary.value:
                if value.tag in tags and (number := self._scalar(value)) is not None:
                    if event.step < (latest := latest_steps.get(value.tag, event.step)):
                        self._warn_of_going_back(file, value.tag, latest, event.step)
                    latest_steps[value.tag] = event.step
                    yield event.step, value.tag, number

    def _warn_of_going_back(self, file: LogFile, tag: str, latest: int, step: int) -> None:
        if not self.warnings:
            self.warnings.append(
                f"{tag!r} goes back from step {latest:,} to {step:,} in {file.path.name}, as in a "
                "resumed run. All values were read, in the order in which they were logged."
            )
            self.notes += self.warnings

    def _records(self, notes: list[str]) -> Iterator[tuple[LogFile, bytes, int]]:
        """Yield each record with its file and its checksum. A cut-off one adds to `notes`."""
        for number, file in enumerate(self._files):
            data = bytearray()
            for piece in file.pieces(1 << 20):
                data += piece
                self.progress, at = (number + file.progress) / len(self._files), 0
                while len(data) - at >= _PREFIX.size:
                    length, start = _PREFIX.unpack_from(data, at)[0], at + _PREFIX.size
                    if length > _MAX_RECORD_BYTES:
                        raise _damage_error(file, "a record has an impossible length")
                    if (end := start + length) + _SUFFIX.size > len(data):
                        break
                    yield file, bytes(data[start:end]), _SUFFIX.unpack_from(data, end)[0]
                    at = end + _SUFFIX.size
                del data[:at]
            has_prefix = len(data) >= _PREFIX.size
            if has_prefix and self._checksum(data[:8]) != _PREFIX.unpack_from(data)[1]:
                raise _damage_error(file, "a checksum fails")
            if data:
                notes.append(
                    f"The last event of {file.path.name} was cut short while it was being "
                    "written, so it was dropped."
                )

    def _parse(self, file: LogFile, record: bytes) -> "Event":
        from google.protobuf.message import DecodeError

        try:
            return self._event_type.FromString(record)
        except DecodeError as error:
            raise _damage_error(file, str(error)) from None

    def _scalar(self, value: "Summary.Value") -> float | None:
        """The number in `value`, if it is one. TensorFlow 2 writes it as a tensor without axes."""
        kind = value.WhichOneof("value")
        if kind == "tensor" and value.tensor.dtype and not value.tensor.tensor_shape.dim:
            array = self._to_array(value.tensor)
            return float(array) if array.dtype.kind in "biuf" else None
        return value.simple_value if kind == "simple_value" else None


def _tensorboard(module: str) -> ModuleType:
    return import_extra(f"tensorboard.{module}", "tensorboard", "TensorBoard's event files")


def _damage_error(file: LogFile, symptom: str) -> LogError:
    return LogError(f"{file.name} is damaged ({symptom}); use an intact copy")


def _block(points: list[tuple[int, str, float]], tags: list[str]) -> CellBlock:
    """One row for each point, which is empty in every column but that of its own tag."""
    columns = [
        pa.array([value if own == tag else None for _, own, value in points], pa.float64())
        for tag in tags
    ]
    return CellBlock(np.array([step for step, _, _ in points], np.int64), columns)
