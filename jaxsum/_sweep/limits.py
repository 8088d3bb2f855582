"""What a sweep refuses, before the memory is spent."""

SETTINGS = 100_000
VALUES_A_SCENARIO = 1 << 24
"""Settings times users, when each user's rate is wanted."""
VALUES_A_CHUNK = 1 << 26
COVERAGE_LEVELS = 256
