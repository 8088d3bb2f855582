"""`network --traffic-mbps`: its request, its rows, and its summary."""
