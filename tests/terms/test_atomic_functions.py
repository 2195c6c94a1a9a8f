"""The separated integrals of the projectors, against a plain Gauss rule over each element."""

import numpy as np
import pytest
from ase import Atoms

from albdft.calculator.choices import system_from
from albdft.grids.axis import gauss_rule
from albdft.grids.discretization import Discretization
from albdft.grids.mapped_axis import MappedAxis
from albdft.grids.partition import Partition
from albdft.grids.separable import along_axes
from albdft.grids.uniform import UniformGrid
from albdft.terms.nonlocal_potential import NonlocalPotential, _table
from albdft.terms.projector_table import projector_values
from validation.references import pinned_keywords


@pytest.mark.parametrize("shear", [0.0, 1.5])
@pytest.mark.parametrize(("symbol", "potentials"), [("O", "spms"), ("Si", "gth")])
def test_a_projector_across_a_corner_has_its_true_integrals(symbol, potentials, shear):
    atoms = Atoms(symbol, scaled_positions=[(0.47, 0.52, 0.55)], cell=6 * np.eye(3) + shear * np.eye(3, k=1), pbc=True)
    system = system_from(atoms, pinned_keywords({"xc": "pbe", "pseudopotentials": potentials}))
    partition = Partition(system.structure.cell, (2, 2, 2), 0.0)
    axis = MappedAxis(10, 16, 5.0, 30.0)
    discretization = Discretization(
        partition, [axis] * 3, UniformGrid(partition.cell, (8, 8, 8)), 6.0, 2.5e-4, np.float64
    )
    projectors = NonlocalPotential(discretization, system)
    table = _table(system.pseudopotentials[symbol], discretization)
    t, weights = gauss_rule(90)
    tests = [axis.values(t).T * weights * partition.element_volume ** (1 / 6)] * 3
    for element in 0, 3, 7:
        centre = 2 * system.structure.fractional[0] - partition.index(element)
        values = projector_values(table, *map(np.outer, t - centre[:, None], partition.element_cell))
        expected = along_axes(tests, values).reshape(table.size, -1)
        assert np.abs(projectors.integrate(element) - expected).max() < 3e-6 * np.abs(expected).max()
