"""The discontinuous Galerkin Hamiltonian and density."""
