"""The SPMS table's psp8 files as UPF, so that pw.x can take any of them. The numbers pass through unchanged."""

import numpy as np

from albdft.model.orbitals import atomic_shells
from albdft.model.pseudofiles import spms
from albdft.model.pseudofiles.loading import chosen_pseudopotential
from validation.pseudo_files import upf_array


def _orbitals(symbol: str, r: np.ndarray) -> list[str]:
    """The table has none, and pw.x would start from noise."""
    shells = atomic_shells(symbol, chosen_pseudopotential(symbol, "pbe", "spms"), "pbe")
    return [
        upf_array(
            f"PP_CHI.{n}",
            shell.function.real(r) * r ** (shell.function.ell + 1),
            index=n,
            label=shell.label.upper(),
            l=shell.function.ell,
            occupation=shell.electrons,
        )
        for n, shell in enumerate(shells, 1)
    ]


def spms_upf(symbol: str) -> str:
    """Only the starting orbitals come through albdft's reader, so the comparison with pw.x checks that too."""
    lines = spms.file_of(symbol).read_text().replace("D", "E").splitlines()
    valence = float(lines[1].split()[1])
    highest, _, size = map(int, lines[2].split()[2:5])
    has_core = float(lines[3].split()[1]) > 0
    rest = iter(lines[6:])

    def table() -> np.ndarray:
        return np.array([next(rest).split() for _ in range(size)], float).T[1:]

    projectors = []
    for ell in range(highest + 1):
        strengths = map(float, next(rest).split()[1:])
        projectors += [(ell, *pair) for pair in zip(strengths, table()[1:], strict=True)]
    next(rest)
    r, local = table()
    core = table()[1] / (4 * np.pi) if has_core else 0 * r
    density = table()[1] * r**2
    orbitals = _orbitals(symbol, r)
    header = {
        "element": symbol,
        "pseudo_type": "NC",
        "functional": "PBE",
        "core_correction": "T" if has_core else "F",
        "z_valence": valence,
        "l_max": highest,
        "l_local": -1,
        "mesh_size": size,
        "number_of_wfc": len(orbitals),
        "number_of_proj": len(projectors),
    } | dict.fromkeys(["is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw"], "F")
    betas = [
        upf_array(f"PP_BETA.{n}", values, index=n, angular_momentum=ell, cutoff_radius_index=size - 1)
        for n, (ell, _, values) in enumerate(projectors, 1)
    ]
    parts = [
        '<UPF version="2.0.1">',
        "<PP_HEADER\n" + "\n".join(f'{key}="{value}"' for key, value in header.items()) + "/>",
        f"<PP_MESH>\n{upf_array('PP_R', r)}\n{upf_array('PP_RAB', np.gradient(r))}\n</PP_MESH>",
        *([upf_array("PP_NLCC", core)] if has_core else []),
        upf_array("PP_LOCAL", 2 * local),
        "<PP_NONLOCAL>",
        *betas,
        upf_array("PP_DIJ", np.diag([2 * strength for _, strength, _ in projectors]).ravel()),
        "</PP_NONLOCAL>\n<PP_PSWFC>",
        *orbitals,
        "</PP_PSWFC>",
        upf_array("PP_RHOATOM", density),
        "</UPF>\n",
    ]
    return "\n".join(parts)
