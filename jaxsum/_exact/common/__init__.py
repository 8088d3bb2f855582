"""What pairs, groups and coverage share: fading, quadrature, ranking and polynomials."""
