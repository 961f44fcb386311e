"""Solvers that the paper compares with. They see the matrix of a linear model; the oracle sees the support."""
