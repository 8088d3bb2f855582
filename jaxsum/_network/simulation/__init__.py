"""A drop of a network on 3GPP's channels, slot by slot. It uses no exact rate."""
