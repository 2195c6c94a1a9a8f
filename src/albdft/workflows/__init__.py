"""Jobs built on the calculator: ground state, relaxation, vibrations, dynamics and analysis."""
