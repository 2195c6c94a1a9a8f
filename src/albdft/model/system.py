"""The physical problem: atoms, their pseudopotentials and the electronic temperature."""

from dataclasses import dataclass

import numpy as np

from albdft.model.pseudopotential import Pseudopotential
from albdft.model.structure import Structure


@dataclass(frozen=True, eq=False)
class System:
    structure: Structure
    pseudopotentials: dict[str, Pseudopotential]
    smearing: float

    @property
    def valences(self) -> np.ndarray:
        by_symbol = {symbol: pseudo.valence for symbol, pseudo in self.pseudopotentials.items()}
        return np.array([by_symbol[symbol] for symbol in self.structure.symbols])

    @property
    def electrons(self) -> float:
        return float(self.valences.sum())
