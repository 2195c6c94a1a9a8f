"""The nonlocal pseudopotential in the elements, the paper's Eq. (6), and with it a potential on the sites."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from albdft.grids.discretization import Discretization
from albdft.model.pseudopotential import Pseudopotential
from albdft.model.system import System
from albdft.parallel.halved import halved, restored
from albdft.parallel.thin import thin
from albdft.terms.atomic_functions import AtomicFunctions
from albdft.terms.projector_table import ProjectorTable, faded_table, orbital_table
from albdft.terms.smooth_projectors import smooth_table

_KINK_WAVEVECTOR = 18.5  # 1/Bohr, from which a tabulated projector's transform is that of its end
_FADING = 1.77  # the wavevector at which a smoothed projector has vanished, over the last one that it keeps
_WEAK = 2e-4  # γ b·G b for the part of a projector in an element, with G about the inverse of H


def _table(pseudo: Pseudopotential, discretization: Discretization) -> ProjectorTable:
    """Return the table of an atom's projectors that suits the discretization.

    A file's projectors end in a kink. It is smoothed, in waves so short that even a jump at a face has few. At a high
    cutoff such waves hold nothing but the kink, which only the χ near a face would see. Fewer are then kept.
    """
    if pseudo.smooth:
        return faded_table(pseudo, max(discretization.tolerance / 25, 1e-7))
    kept = float(np.clip(_KINK_WAVEVECTOR, 1.2 * discretization.wavevector, 2.2 * discretization.wavevector))
    return smooth_table(pseudo, kept, _FADING * kept, 3e-7, leeway=1.0)


class ElementExchange(NamedTuple):
    """A `Compressed` operator, with its images as rows on χχχ. A finer space has maps from and to those."""

    images: dict[int, tuple[np.ndarray, np.ndarray]]  # by element: which of them reach it, and their rows
    mixing: np.ndarray
    narrowed: Callable[[np.ndarray], np.ndarray] = np.asarray
    widened: Callable[[np.ndarray], np.ndarray] = np.asarray


class NonlocalPotential(AtomicFunctions):
    """The projectors b of all atoms with their `strengths` γ, and after them the orbitals of the sites.

    The potential on those is `on_sites`, as [site, m, m']. It changes in every SCF step, and belongs to one spin.
    So does the `exchange`, whose ξ come last.
    """

    exchange: ElementExchange | None = None

    def __init__(self, discretization: Discretization, system: System, coarser: Discretization | None = None) -> None:
        """Place the functions that suit the discretization, or else those of a `coarser` one."""
        suited = coarser or discretization
        pseudos = [system.pseudopotentials[symbol] for symbol in system.structure.symbols]
        tables = [(atom, _table(pseudo, suited)) for atom, pseudo in enumerate(pseudos) if pseudo.projectors]
        orbitals = [(site.atom, orbital_table((site.orbitals,), suited.tolerance)) for site in system.sites]
        super().__init__(discretization, system.structure, tables + orbitals)
        strengths = {pseudo: pseudo.strengths for pseudo in system.pseudopotentials.values()}
        self._site_sizes = [table.size for _, table in orbitals]
        self.strengths = np.concatenate([*(strengths[pseudo] for pseudo in pseudos), np.zeros(sum(self._site_sizes))])
        width = max(self._site_sizes, default=0)
        self.on_sites = np.zeros((len(orbitals), width, width))
        self._of_atoms = self.indices, self.cells, self.strengths
        self._strong: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._sites = [
            [(group - len(tables), rows) for group, rows in groups if group >= len(tables)] for groups in self.groups
        ]

    def for_each_spin(self, spins: int) -> list["NonlocalPotential"]:
        """Return copies that share all but their `on_sites`."""
        return [copy(self) for _ in range(spins)]

    def take_exchange(self, exchange: ElementExchange | None) -> None:
        self.exchange = exchange
        indices, cells, strengths = self._of_atoms
        count = len(exchange.mixing) if exchange else 0
        self.indices = [np.r_[own, len(strengths) + np.arange(count)] for own in indices]
        self.cells = [np.pad(own, ((0, count), (0, 0))) for own in cells]
        self.strengths = np.r_[strengths, -np.ones(count)]

    def of_atoms(self, element: int) -> slice:
        """Return the rows that are not those of the exchange."""
        return slice(len(self._of_atoms[0][element]))

    def overlaps(self, element: int, columns: np.ndarray) -> np.ndarray:
        """Return those of an element's rows with columns on χχχ."""
        found = thin(self.coefficients(element), columns)
        if self.exchange is None:
            return found
        images, mixing, narrowed, _ = self.exchange
        present, rows = images[element]
        return np.vstack([found, mixing[:, present] @ thin(rows, narrowed(columns))])

    def expanded(self, element: int, partners: np.ndarray) -> np.ndarray:
        """Return the transpose of `overlaps`."""
        own = self.of_atoms(element)
        columns = thin(self.coefficients(element).T, partners[own])
        if self.exchange:
            images, mixing, _, widened = self.exchange
            present, rows = images[element]
            columns += widened(thin(rows.T, mixing[:, present].T @ partners[own.stop :]))
        return columns

    def forget_coefficients(self) -> None:
        super().forget_coefficients()
        self._strong.clear()

    def strong(self, element: int, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows of an element are not `_WEAK`, and their `halved` coefficients. A site has γ = 1."""
        if element not in self._strong:
            rows = self.coefficients(element)
            strengths = np.abs(self.strengths[self._of_atoms[0][element]])
            chosen = np.flatnonzero((rows**2 @ inverse) * np.where(strengths, strengths, 1) > _WEAK)
            self._strong[element] = chosen, halved(rows[chosen])
        return self._strong[element]

    def _on_site(self, site: int) -> np.ndarray:
        size = self._site_sizes[site]
        return self.on_sites[site, :size, :size]

    def coupled(self, element: int, overlaps: np.ndarray) -> np.ndarray:
        """Return γ, or the potential on the sites, times rows that belong to an element's projectors."""
        found = overlaps * self.strengths[self.indices[element], None]
        for site, rows in self._sites[element]:
            found[rows] = self._on_site(site) @ overlaps[rows]
        return found

    def diagonal_form(self, projections: dict[int, np.ndarray]) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return the projections and the strengths, with the orbitals turned so that their potential is diagonal."""
        spectra = [np.linalg.eigh(self._on_site(site)) for site in range(len(self.on_sites))]
        turned = {k: rows.copy() for k, rows in projections.items()}
        for k, of_element in turned.items():
            for site, rows in self._sites[k]:
                of_element[rows] = spectra[site].eigenvectors.T @ of_element[rows]
        strengths = self.strengths.copy()
        end = len(self._of_atoms[2])
        strengths[end - sum(self._site_sizes) : end] = np.concatenate([spectrum.eigenvalues for spectrum in spectra])
        return turned, strengths

    def occupations(self, projected: dict[int, np.ndarray], projections: dict[int, np.ndarray]) -> np.ndarray:
        """Return these elements' share of B P Bᵀ on the sites, from B P and B."""
        found = np.zeros_like(self.on_sites)
        for k in projected:
            for site, rows in self._sites[k]:
                size = self._site_sizes[site]
                found[site, :size, :size] += projected[k][rows].astype(float) @ projections[k][rows].T
        return found


class CurvatureProjectors(NamedTuple):
    """A potential's `overlaps` and `expanded` without the exchange.

    With a diagonal G as `inverse`, it has only the strong rows. Most projectors only graze an element.
    """

    whole: NonlocalPotential
    inverse: np.ndarray | None

    def _rows(self, element: int) -> tuple[np.ndarray | slice, np.ndarray]:
        if self.inverse is None:
            return self.whole.of_atoms(element), self.whole.coefficients(element)
        chosen, rows = self.whole.strong(element, self.inverse)
        return chosen, restored(rows)

    def overlaps(self, element: int, columns: np.ndarray) -> np.ndarray:
        chosen, rows = self._rows(element)
        found = np.zeros((len(self.whole.indices[element]), columns.shape[1]), columns.dtype)
        found[chosen] = thin(rows, columns)
        return found

    def expanded(self, element: int, partners: np.ndarray) -> np.ndarray:
        chosen, rows = self._rows(element)
        return thin(rows.T, partners[chosen])
