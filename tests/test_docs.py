"""The tutorial runs, and the manual's links lead somewhere."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


def test_the_tutorial_runs_as_written(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    interpreters, outputs = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}, []
    for language, code in BLOCK.findall((ROOT / "docs/tutorial.md").read_text("utf-8")):
        done = subprocess.run(
            [*interpreters[language], code], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, code + done.stderr
        outputs.append(done.stdout)
    from_python, from_command = map(float, outputs[2].split())
    assert from_python == pytest.approx(from_command, abs=1e-3)
    assert outputs[-1] == "4.0 neighbours within 3 Å\n"
    assert json.loads((tmp_path / "cutoffs/result.json").read_text())["recommendation"] is not None
    dynamics = json.loads((tmp_path / "hot/result.json").read_text())
    assert (dynamics["steps"], dynamics["all_meet_accuracy"]) == (20, False)
    assert dynamics["largest_estimated_force_error"] >= dynamics["estimated_force_error"]
    for name in re.findall(r"`(\w+/[\w.]+)`", (ROOT / "docs/tutorial.md").read_text("utf-8")):
        assert (tmp_path / name).exists()


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken
