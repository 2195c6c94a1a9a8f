"""Every file in some folders loads, or is refused for a reason: python -m validation.pseudo_collections FOLDER ..."""

import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from albdft import InputError
from albdft.model.atom import pseudo_atom
from albdft.model.pseudofiles.loading import read_pseudopotential
from albdft.terms.projector_table import projector_table


def outcome(path: Path, symbol: str = "H") -> str:
    try:
        pseudo = read_pseudopotential(path, symbol)
    except InputError as error:
        other = re.search(r"is for (\w+), not", str(error))
        return outcome(path, other[1]) if other else str(error).removeprefix(f"cannot use {path}: ")
    numbers = [pseudo_atom(pseudo).cutoff(1e-3), *pseudo.short_range(np.arange(9.0), 0.8)]
    assert np.isfinite(numbers).all() and (not pseudo.projectors or np.isfinite(projector_table(pseudo).splines).all())
    return "loads"


def main() -> None:
    for folder in sys.argv[1:]:
        outcomes = {path: outcome(path) for path in sorted(Path(folder).rglob("*")) if path.is_file()}
        print(folder)
        for reason, count in Counter(outcomes.values()).most_common():
            examples = [path.name for path in outcomes if outcomes[path] == reason][:4]
            print(f"{count:5} {reason} ({', '.join(examples)})")


if __name__ == "__main__":
    main()
