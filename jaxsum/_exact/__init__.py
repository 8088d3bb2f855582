"""Exact ergodic rates by quadrature. docs/model.md derives them, and numbers the equations.

Symbols, in all modules here:
    K, M, B   users of a cell, antennas, and cells of a chunk (the last axis)
    g, w, z   a user's mean gain, its ranking weight, and its fading ‖h‖², which is Gamma(M, 1)
    U         the chance that one user's SNR, or its ranking metric w·z, is above some level
    y, a      a candidate's alignment with those served, and the bound a = α² that it must keep
    p, λ      the chance that one candidate passes that test, and that none does
    β, n      the share of its SNR that the beamformer leaves a user, and the number served
"""
