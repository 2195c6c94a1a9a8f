"""Draws docs/figures/time_to_forces.png from the stored results: python -m benchmarks.plot"""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.compare import RESULTS

SHAPES = {"Si wire": ["si8", "wire32", "wire128", "wire256"], "bulk Si": ["si8", "si64", "si216", "si512"]}
CODES = {"albdft": "albdft", "espresso": "Quantum ESPRESSO", "abinit": "ABINIT"}


def main() -> None:
    results, figure = RESULTS.all(), Figure(figsize=(8, 3.6), layout="constrained")
    for axes, (title, names) in zip(figure.subplots(1, 2, sharey=True), SHAPES.items(), strict=True):
        for code, label in CODES.items():
            rows = [results[key] for key in (f"{name}-md {code}" for name in names) if key in results]
            axes.loglog([row["atoms"] for row in rows], [row["seconds"] for row in rows], "o-", label=label)
        sizes = [results[f"{name}-md albdft"]["atoms"] for name in names]
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.set(title=title, xlabel="atoms")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds to forces within 1e-3 Ha/Bohr")
    figure.axes[0].legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "time_to_forces.png", dpi=110)


if __name__ == "__main__":
    main()
