"""Fits in more directions than a factorization can take, by the layer's transforms alone."""
