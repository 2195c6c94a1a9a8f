"""The densities of states, the band structure and cube files of a ground state."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.cube import write_cube
from ase.spectrum.band_structure import BandStructure
from ase.units import Bohr, Hartree
from matplotlib.figure import Figure

from albdft.calculator import ALBDFT
from albdft.calculator.bands import checked_path
from albdft.calculator.choices import system_from
from albdft.errors import InputError
from albdft.parallel.world import on_first_rank
from albdft.runs import folder as names
from albdft.runs.files import atomic_path, write_figure, write_text
from albdft.workflows.broadening import gaussian_density

_LEAST_WIDTH = 0.1  # eV
_DEEPEST_SHOWN = 25.0  # eV below the Fermi level; semicore shells would squeeze the plot


def check_request(atoms: Atoms, dos: bool, bands: str | None) -> None:
    calculator = atoms.calc
    if not isinstance(calculator, ALBDFT):
        raise InputError("dos, pdos, bands and cube need an ALBDFT calculator")
    if dos and calculator.check(atoms)["solver"] == "poles":
        raise InputError("the pole solver finds no levels: for the density of states set solver to iterative")
    if bands:
        checked_path(system_from(atoms, calculator.parameters), None if bands == "auto" else bands)


def _fermi_levels(calculator: ALBDFT) -> np.ndarray:
    """Return the Fermi level as [spin, 1, 1]. With a fixed moment, each spin has its own."""
    return np.reshape(calculator.summary()["spin_fermi_levels"] or calculator.get_fermi_level(), (-1, 1, 1))


def _broadened(calculator: ALBDFT, levels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return energies from the Fermi level, up to where the levels are complete, and states per eV as [set, spin].

    `levels` are [spin, k-point, band], and each set of `weights` is so too.
    """
    levels = levels - _fermi_levels(calculator)
    width = max(_LEAST_WIDTH, calculator.summary()["settings"]["smearing"])
    energies = np.arange(levels.min() - 5 * width, levels[..., -1].min(), width / 5)
    density = np.zeros((len(weights), len(levels), len(energies)))
    for spin, k in np.ndindex(levels.shape[:2]):
        shares = calculator.get_k_point_weights()[k] * weights[:, spin, k]
        density[:, spin] += gaussian_density(energies, levels[spin, k], width, shares.T).T
    electrons_per_state = 2 / len(levels)
    return energies, electrons_per_state * density


def density_of_states(calculator: ALBDFT) -> tuple[np.ndarray, np.ndarray]:
    """Return energies from the Fermi level, and states per eV of each spin."""
    levels = calculator.results["eigenvalues"]
    energies, density = _broadened(calculator, levels, np.ones((1, *levels.shape)))
    return energies, density[0]


def _write_table(path: Path, columns: dict[str, np.ndarray]) -> None:
    rows = (",".join(f"{value:.6f}" for value in row) for row in zip(*columns.values(), strict=True))
    write_text(path, "\n".join([",".join(columns), *rows, ""]))


def _spin_labels(spins: int) -> list[str]:
    return ["total"] if spins == 1 else ["up", "down"]


def _write_dos(calculator: ALBDFT, formula: str, folder: Path) -> None:
    energies, density = density_of_states(calculator)
    curves = dict(zip(_spin_labels(len(density)), density, strict=True))
    columns = {f"{label}_per_eV": curve for label, curve in curves.items()}
    _write_table(folder / names.DOS_TABLE, {"energy_eV": energies} | columns)
    on_first_rank(_plot_dos)(energies, curves, formula, folder / names.DOS_PLOT)


def _plot_dos(energies: np.ndarray, curves: dict[str, np.ndarray], formula: str, path: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(energies, curve, label=label)
    axes.axvline(0, color="gray", linestyle=":", label="Fermi level")
    axes.set(xlabel="energy from the Fermi level (eV)", ylabel="states per eV", title=formula, ylim=(0, None))
    axes.legend()
    write_figure(path, figure)


def _write_pdos(calculator: ALBDFT, formula: str, folder: Path) -> None:
    levels, weights = calculator.projected_levels()
    energies, densities = _broadened(calculator, levels, np.array([np.ones_like(levels), *weights.values()]))
    curves = dict(zip(["total", *weights], densities, strict=True))
    spins = [""] if len(levels) == 1 else ["_up", "_down"]
    columns = {
        f"{name.replace(' ', '_')}{spin}_per_eV": curve
        for name, by_spin in curves.items()
        for spin, curve in zip(spins, by_spin, strict=True)
    }
    _write_table(folder / names.PDOS_TABLE, {"energy_eV": energies} | columns)
    on_first_rank(_plot_pdos)(energies, curves, formula, folder / names.PDOS_PLOT)


def _plot_pdos(energies: np.ndarray, curves: dict[str, np.ndarray], formula: str, path: Path) -> None:
    """Plot the shells that have states near the Fermi level, with the second spin downwards."""
    shown = energies > -_DEEPEST_SHOWN
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    (_, total), *shells = ((name, by_spin[:, shown]) for name, by_spin in curves.items())
    signs = np.array([[1], [-1]])[: len(total)]
    axes.fill_between(energies[shown], total[0], -total[1:].sum(axis=0), color="0.88", label="total")
    visible = [(name, by_spin) for name, by_spin in shells if by_spin.max() > 1e-3 * total.max()]
    for number, (name, by_spin) in enumerate(visible):
        axes.plot(energies[shown], (signs * by_spin).T, f"C{number}", linewidth=1)[0].set_label(name)
    axes.axvline(0, color="gray", linestyle=":")
    label = "states per eV" if len(total) == 1 else "states per eV (spin down negative)"
    axes.set(xlabel="energy from the Fermi level (eV)", ylabel=label, title=formula)
    figure.legend(loc="outside right upper")
    write_figure(path, figure)


def _write_bands(structure: BandStructure, formula: str, folder: Path) -> None:
    distances, _, _ = structure.get_labels()
    levels = structure.energies
    columns = {"distance_per_A": distances}
    columns.update(zip(("k1", "k2", "k3"), structure.path.kpts.T, strict=True))
    for spin, label in enumerate(_spin_labels(len(levels))):
        columns |= {f"{label}_{number}_eV": band for number, band in enumerate(levels[spin].T, start=1)}
    _write_table(folder / names.BAND_TABLE, columns)
    on_first_rank(_plot_bands)(structure, formula, folder / names.BAND_PLOT)


def _plot_bands(structure: BandStructure, formula: str, path: Path) -> None:
    x, ticks, labels = structure.get_labels()
    levels = structure.energies
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    jumps = np.flatnonzero(np.diff(x) == 0) + 1  # of the path, where a NaN breaks the lines
    broken_x = np.insert(x, jumps, np.nan)
    for spin, label in enumerate(_spin_labels(len(levels))):
        broken_levels = np.insert(levels[spin], jumps, np.nan, axis=0)
        lines = axes.plot(broken_x, broken_levels, f"C{spin}", linewidth=1)
        lines[0].set_label(label)
    points_at: dict[float, list[str]] = {}  # Both ends of a jump share a tick.
    for tick, label in zip(ticks, labels, strict=True):
        points_at.setdefault(tick, []).append(label.replace("G", "Γ"))
    axes.set_xticks(list(points_at), ["|".join(points) for points in points_at.values()])
    axes.axhline(0, color="gray", linestyle=":")
    axes.set(ylabel="energy from the Fermi level (eV)", title=formula, xlim=(x[0], x[-1]))
    axes.grid(axis="x")
    if len(levels) > 1:
        axes.legend()
    write_figure(path, figure)


def _write_cubes(atoms: Atoms, calculator: ALBDFT, folder: Path) -> None:
    """Write the density and the spins' mean potential in atomic units, as is the custom of the format."""
    spins = range(2)
    densities = [calculator.get_pseudo_density(spin) * Bohr**3 for spin in spins]
    potential = np.mean([calculator.get_effective_potential(spin) for spin in spins], axis=0) / Hartree
    fields = {
        names.DENSITY: (np.sum(densities, axis=0), "electrons per Bohr^3"),
        names.POTENTIAL: (potential, "Hartree"),
    }
    if calculator.summary()["settings"]["spinpol"]:
        fields[names.MAGNETISATION] = densities[0] - densities[1], "Bohr magnetons per Bohr^3"
    for name, (field, unit) in fields.items():
        on_first_rank(_write_cube)(folder / name, atoms, field, f"{Path(name).stem} in {unit}")


def _write_cube(path: Path, atoms: Atoms, field: np.ndarray, comment: str) -> None:
    with atomic_path(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
        write_cube(file, atoms, field, comment=comment)


def write_electronic_structure(
    atoms: Atoms, folder: Path, dos: bool, pdos: bool, bands: str | None, cube: bool
) -> None:
    calculator = atoms.calc
    formula = atoms.get_chemical_formula()
    if dos:
        _write_dos(calculator, formula, folder)
    if pdos:
        _write_pdos(calculator, formula, folder)
    if bands:
        found = calculator.band_structure(None if bands == "auto" else bands)
        _write_bands(BandStructure(found.path, found.energies - _fermi_levels(calculator)), formula, folder)
    if cube:
        _write_cubes(atoms, calculator, folder)
