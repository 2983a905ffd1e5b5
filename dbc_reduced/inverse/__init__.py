"""Inverse problems: the choice of λ from the measurements, and the error bars of the amplitudes."""
