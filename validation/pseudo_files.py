"""albdft's built-in pseudopotentials, written as the peers read them."""

import numpy as np
from ase.data import atomic_numbers

from albdft.model.atom import pseudo_atom
from albdft.model.gth import builtin_pseudopotential, table
from albdft.model.pseudofiles.loading import chosen_pseudopotential
from albdft.terms.projector_table import projector_table

_R = np.arange(1001) * 0.01


def upf_array(name: str, values: np.ndarray, **attributes: object) -> str:
    labels = "".join(f' {key}="{value}"' for key, value in attributes.items())
    lines = "\n".join(f"{0 if abs(value) < 1e-60 else value:.12e}" for value in values)
    return f'<{name} type="real" size="{len(values)}" columns="1"{labels}>\n{lines}\n</{name}>'


def upf(symbol: str, name: str | None = None) -> str:
    """For Quantum ESPRESSO, in Rydberg. It gets the same atomic density to start from, and atomic orbitals too."""
    pseudo = chosen_pseudopotential(symbol, "lda", {symbol: name} if name else None)
    atom = pseudo_atom(pseudo)
    radial = [_R * np.interp(_R, atom.radii, orbital.values) for orbital in atom.orbitals]
    header = {
        "element": symbol,
        "pseudo_type": "NC",
        "functional": "PZ",
        "z_valence": pseudo.valence,
        "l_max": max((p.ell for p in pseudo.projectors), default=0),
        "l_local": -1,
        "mesh_size": len(_R),
        "number_of_wfc": len(radial),
        "number_of_proj": len(pseudo.projectors),
    } | dict.fromkeys(
        ["is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw", "core_correction"], "F"
    )
    end = int(np.clip(100 * projector_table(pseudo).radius, 500, 1000)) | 1 if pseudo.projectors else 0
    parts = [
        '<UPF version="2.0.1">',
        "<PP_HEADER\n" + "\n".join(f'{key}="{value}"' for key, value in header.items()) + "/>",
        "<PP_MESH>",
        upf_array("PP_R", _R),
        upf_array("PP_RAB", np.gradient(_R)),
        "</PP_MESH>",
        upf_array("PP_LOCAL", 2 * pseudo.local(np.maximum(_R, 1e-8))),
        "<PP_NONLOCAL>",
        *(
            upf_array(
                f"PP_BETA.{n}", p.real(_R) * _R ** (p.ell + 1), index=n, angular_momentum=p.ell, cutoff_radius_index=end
            )
            for n, p in enumerate(pseudo.projectors, 1)
        ),
        upf_array("PP_DIJ", np.diag([2 * p.strength for p in pseudo.projectors] or [0.0]).ravel()),
        "</PP_NONLOCAL>\n<PP_PSWFC>",
        *(
            upf_array(
                f"PP_CHI.{n}",
                u,
                index=n,
                label=f"{n}{'SPDF'[orbital.ell]}",
                l=orbital.ell,
                occupation=orbital.electrons,
            )
            for n, (orbital, u) in enumerate(zip(atom.orbitals, radial, strict=True), 1)
        ),
        "</PP_PSWFC>",
        upf_array("PP_RHOATOM", np.array([orbital.electrons for orbital in atom.orbitals]) @ np.square(radial)),
        "</UPF>\n",
    ]
    return "\n".join(parts)


def abinit_gth(symbol: str) -> str:
    """ABINIT's format 10, with zero spin-orbit terms."""
    pseudo = builtin_pseudopotential(symbol, "lda")
    entry = table()["lda"][symbol][f"q{pseudo.valence:.0f}"]
    radius, *coefficients = entry["local"]
    lines = [
        [symbol],
        [atomic_numbers[symbol], pseudo.valence, 0],
        [10, 2, len(entry["channels"]) - 1, 0, 2001, 0],
        [radius, len(coefficients), *coefficients],
        [len(entry["channels"])],
    ]
    for ell, (radius, *triangle) in enumerate(entry["channels"]):
        size = int((2 * len(triangle)) ** 0.5)
        first, *rest = rows = np.split(triangle, np.cumsum(range(size, 1, -1), dtype=int))
        lines += [[radius, size, *first], *rest, *([0 * row for row in rows] if ell else [])]
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)
