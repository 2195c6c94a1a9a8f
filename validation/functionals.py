"""Writes libxc's values at some points to tests/data, for the tests: python -m validation.functionals"""

import ctypes
import json
from ctypes.util import find_library

import numpy as np

from validation.references import DATA

LIBXC_NUMBERS = {"lda": [1, 9], "pw92": [1, 12], "teter": [20], "pbe": [101, 130], "pbesol": [116, 133]}


def sample(name: str, spins: int) -> tuple[np.ndarray, np.ndarray]:
    """density[spin, point] and gradient[spin, axis, point]."""
    scatter = np.sin(np.arange(1.0, 49.0) ** 2).reshape(4, 2, 6)[:, :spins]
    density = np.geomspace(1e-4, 30, 6) * (1 + 0.9 * scatter[0])
    return density, np.ascontiguousarray((5 * density * scatter[1:])[: 3 * name.startswith("pbe")].swapaxes(0, 1))


def libxc(library: ctypes.CDLL, number: int, density: np.ndarray, gradient: np.ndarray) -> list[np.ndarray]:
    """As `albdft.model.xc.evaluate` gives them."""
    (spins, axes, points), functional = gradient.shape, ctypes.c_void_p(library.xc_func_alloc())
    library.xc_func_init(functional, number, spins)
    pairs = [(0, 0), (0, 1), (1, 1)][: 2 * spins - 1]
    rho, sigma = density.T.copy(), np.column_stack([np.sum(gradient[a] * gradient[b], axis=0) for a, b in pairs])
    energy, by_rho, by_sigma, flux = np.zeros(points), np.zeros(rho.shape), np.zeros(sigma.shape), 0 * gradient
    arrays = (rho, sigma, energy, by_rho, by_sigma) if axes else (rho, energy, by_rho)
    routine = library.xc_gga_exc_vxc if axes else library.xc_lda_exc_vxc
    routine(functional, ctypes.c_size_t(points), *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    for (a, b), slope in zip(pairs, by_sigma.T, strict=True):
        flux[a] += slope * gradient[b]
        flux[b] += slope * gradient[a]
    return [energy * density.sum(axis=0), by_rho.T, flux]


def main() -> None:
    library = ctypes.CDLL(find_library("xc"))
    library.xc_func_alloc.restype, library.xc_version_string.restype = ctypes.c_void_p, ctypes.c_char_p
    values: dict[str, object] = {"code": f"libxc {library.xc_version_string().decode()}"}
    for name, numbers in LIBXC_NUMBERS.items():
        for spins in (1, 2):
            parts = zip(*(libxc(library, number, *sample(name, spins)) for number in numbers), strict=True)
            values[f"{name} {spins}"] = [np.sum(part, axis=0).tolist() for part in parts]
    (DATA / "libxc.json").write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    main()
