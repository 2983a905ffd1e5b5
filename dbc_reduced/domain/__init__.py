"""Boundary parts, tags, quadrature and data on a mesh."""
