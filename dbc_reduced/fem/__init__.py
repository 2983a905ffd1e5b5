"""Finite elements on a distributed mesh: spaces, boundary parts, data, sparse algebra and MPI."""
