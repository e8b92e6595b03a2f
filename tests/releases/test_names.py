"""Every name of an earlier release still imports from the same place."""

import pkgutil
import re
from pathlib import Path

import risbf_torch as rb

FOLDER = Path(__file__).parent
NAMES = [line for line in (FOLDER / "names.txt").read_text().splitlines() if line and line[0] != "#"]


def test_released_names_import():
    for name in NAMES:
        assert pkgutil.resolve_name(name) is not None


def test_a_star_import_still_brings_the_released_names():
    top_level = {name.split(".")[1] for name in NAMES} - {"io", "training"}
    assert top_level <= set(rb.__all__)


def test_the_list_has_every_name_in_the_released_snippets():
    text = "\n".join(page.read_text(encoding="utf-8") for page in FOLDER.glob("*/*.md"))
    used = {f"risbf_torch{path}" for path in re.findall(r"\brb((?:\.\w+)+)", text)}
    for module, names in re.findall(r"from (risbf_torch\S*) import (.*)", text):
        used |= {f"{module}.{name}" for name in names.split(", ")}
    assert used
    assert used <= set(NAMES)
