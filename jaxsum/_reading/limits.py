"""What a reader refuses, before the memory is spent. Each lies well above what people bring."""

LINE_CHARACTERS = 1 << 20
WORKBOOK_BYTES = 256 << 20
"""Unpacked."""
WORKBOOK_CELLS = 10_000_000
LOADED_VALUES = 1 << 26
"""In an array that cannot be streamed, or a column that random groups are drawn from."""
