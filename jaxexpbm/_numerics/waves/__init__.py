"""Transforms between masses at arbitrary points and trigonometric series.

`cosines` (on an interval) and `fourier` (periodic) go from masses to coefficients. `series` goes back to values, and is
their transpose. All split a frequency k into a + b, so that the work is a matrix product of two short tables from
`basis`. Each names its transpose to `_engine/linear.py`, so that reverse mode stores no table of waves.
"""
