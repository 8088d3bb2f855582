"""A whole network: who belongs to which cell, its exact rates, its tuning and its simulation."""
