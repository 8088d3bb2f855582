"""The vocabulary: schemes, beamformers, cells, units, argument checks and batching."""
