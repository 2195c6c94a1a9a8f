"""Timings, against Quantum ESPRESSO and ABINIT on the same cores."""
