"""A table's rows as gains, the same each time that they are read."""

import hashlib
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsum._reading import limits
from jaxsum._reading.columns import check_no_summary, select_columns, trusted_labels
from jaxsum._reading.formats import as_damage
from jaxsum._reading.inputs import Input
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.quantities import Quantity
from jaxsum._reading.table import Block, Selection, Table


class Rows:
    """The rows of a table that came from `file`, or from memory."""

    def __init__(
        self,
        table: Table,
        file: Input | None,
        options: ReadOptions,
        selection: Selection | None = None,
    ) -> None:
        self.table, self._file, self._options = table, file, options
        self.selection = selection or select_columns(table, options)
        self._trusted = trusted_labels(table, options)
        self._quantity = Quantity(table, self.selection, options)
        self.unit = self._quantity.unit
        self.measure = self._quantity.measure
        self._checksums: list[int] | None = None
        self._sha256: str | None = None

    def watch(self) -> None:
        """From now on, give no block that differs from the content that `fingerprint` names."""
        self._checksums = []

    def blocks(self) -> Iterator[tuple[np.ndarray, pa.Array | None]]:
        """`[rows, columns]` of linear gains, with their labels."""
        for block in self._blocks():
            yield block.values, None if self.selection.label is None else block.texts[0]

    def _blocks(self) -> Iterator[Block]:
        if self._checksums is None:
            return self._read(is_first=True)
        return self._compared() if self._sha256 else self._recorded(self._checksums)

    def whole(self, purpose: str) -> tuple[np.ndarray, pa.Array | None]:
        """All of `blocks` at once. `purpose` ends the message if they are too many."""
        gains, texts = self.with_texts(purpose)
        return gains, None if self.selection.label is None else texts[0]

    def with_texts(self, purpose: str) -> tuple[np.ndarray, list[pa.Array]]:
        """`whole`, with every column of `Selection.texts`."""
        blocks, count = [], 0
        for block in self._blocks():
            blocks.append(block)
            if (count := count + block.values.size) > limits.LOADED_VALUES:
                raise self.table.fault(
                    f"it has more than {limits.LOADED_VALUES:,} values, the limit for {purpose}"
                )
        texts = zip(*(block.texts for block in blocks), strict=True)
        return np.concatenate([block.values for block in blocks]), [
            pa.concat_arrays(column) for column in texts
        ]

    def fingerprint(self) -> dict[str, Any]:
        """The content and how it was read. It takes a whole pass since `watch`."""
        assert self._sha256 is not None
        return self._options.given() | {"sha256": self._sha256, "values": self.unit}

    def _read(self, is_first: bool) -> Iterator[Block]:
        def checked() -> Iterator[Block]:
            for block in self.table.blocks(self.selection):
                check_no_summary(self.table, block, self.selection, self._trusted)
                yield block

        # An array in memory has been through its user's own hands, and has no foreign marks.
        find_marks = is_first and (self._file is not None or any(self.table.names))
        try:
            with as_damage(self.table.source):
                yield from self._quantity.converted(checked(), find_marks)
        except ValueError:
            if self._file is not None and self._file.has_changed():
                raise self._changed() from None
            raise

    def _recorded(self, checksums: list[int]) -> Iterator[Block]:
        before, of_gains = self._digest(), hashlib.sha256()
        for block in self._read(is_first=True):
            checksums.append(_checksum(block))
            if self._file is None:
                of_gains.update(block.values.tobytes())
            yield block
        if self._file is not None and (self._file.has_changed() or self._digest() != before):
            raise self._changed()
        self._sha256 = before or of_gains.hexdigest()

    def _compared(self) -> Iterator[Block]:
        expected = iter(self._checksums or ())
        for block in self._read(is_first=False):
            if _checksum(block) != next(expected, None):
                raise self._changed()
            yield block
        if next(expected, None) is not None:
            raise self._changed()

    def _digest(self) -> str | None:
        if self._file is None:
            return None
        with self._file.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _changed(self) -> ValueError:
        return self.table.fault(
            "it changed while it was being read, and no row of the new content was kept. "
            "Put the old content back to resume, or start again in a new folder"
        )


def _checksum(block: Block) -> int:
    checksum = zlib.crc32(block.values.tobytes("A"))
    for texts in block.texts:
        for buffer in texts.buffers()[1:]:
            checksum = zlib.crc32(buffer or b"", checksum)
    return checksum
