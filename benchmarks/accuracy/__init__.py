"""The largest errors over the promised range, against the tests' oracles."""
