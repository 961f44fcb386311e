"""Solvers that the paper compares with. Most see the matrix of a linear model; the oracle sees the support."""
