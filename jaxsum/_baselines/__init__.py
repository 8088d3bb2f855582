"""What schedulers are compared with: the sum capacity, and WMMSE."""
