"""`network --uplink`."""
