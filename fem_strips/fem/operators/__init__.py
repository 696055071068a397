"""The operator A = M + K(v) of the smoothing problem: assembled, or matrix-free on pixels."""
