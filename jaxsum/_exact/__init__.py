"""Exact ergodic rates by quadrature."""
