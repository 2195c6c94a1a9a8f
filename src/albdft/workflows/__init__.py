"""Jobs built on the calculator: ground state, relaxation, vibrations, dynamics, convergence and analysis.

Each function takes atoms with any ASE calculator attached and a run folder, and returns what it writes to the folder's
`result.json`. Energies are in eV and lengths in Å.
"""

from albdft.workflows.convergence import converge
from albdft.workflows.dynamics import md
from albdft.workflows.ground_state import scf
from albdft.workflows.pulay_force import pulay
from albdft.workflows.relaxation import relax
from albdft.workflows.restart import resume
from albdft.workflows.stages import Stage
from albdft.workflows.stopping import RunStopped
from albdft.workflows.vibrations import phonons

__all__ = ["RunStopped", "Stage", "converge", "md", "phonons", "pulay", "relax", "resume", "scf"]
