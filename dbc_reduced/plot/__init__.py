"""Matplotlib pictures. They are drawn from the plain arrays of `io.results`, on rank 0.

Lengths on the page are in inches. Numbers without a name are choices of style, made by eye.
"""
