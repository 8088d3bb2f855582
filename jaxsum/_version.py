"""The version, apart from `__init__.py`, which nothing below it imports."""

__version__ = "0.1.0"
