"""Hamiltonian in, density-matrix blocks out."""
