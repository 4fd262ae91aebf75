"""Basis functions, their sizing, and the fast transforms that apply them.

The sine and harmonic bases (`_waves`) are Fourier series, so Φw is a non-uniform FFT. A *plan*
holds the tables for that product at fixed rows, and `_strategy` picks the cheapest:

    `_dense`        few rows or functions: Φ itself
    `_grid`         one axis, evenly spaced: Chebyshev interpolation within blocks
    `_scattered`    one axis: an FFT and a spline
    `_patches`      several axes: a lattice, which points read by `_windows` or `_blocks`
    `_contraction`  an accelerator: sines made on the fly, and a matmul
    `_traced`       traced rows: one of these, chosen when the program is compiled

Every plan has `apply(waves, weights, level)`. The weights have the shape (levels, size), each row
reads the set that its `level` names, or the first if that is None, and the result has the shape
(n,).

Most plans are written only forwards, from linear operations, and JAX's transpose is the adjoint.
The rest share the primitive of `_linear`.
"""
