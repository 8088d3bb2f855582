"""What XLA's GPU compiler makes of each kernel."""
