"""Every snippet of the README and the docs, as they are and as they were released, in an empty folder."""

import importlib
import re
import shlex
import subprocess
from pathlib import Path

import pytest
import scipy.io
from helpers import ROOT, python

import risbf_torch as rb

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]
RELEASED = sorted((ROOT / "tests" / "releases").glob("*/*.md"))
SHORT_RUN = [
    "trainer.max_steps=2",
    "data.val_batches=1",
    "data.test_batches=1",
    "trainer.enable_progress_bar=false",
]
# Installing is the subject of test_install.py, and TensorBoard is a server.
NOT_RUN = ("pip", "source", "tensorboard")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_command(words, risbf):
    """Long jobs are cut short. Those that need a GPU, or that measure time, are only parsed."""
    match words:
        case ["srun", *rest]:
            run_command(rest, risbf)
        case ["python", "train.py", *rest]:
            python(ROOT / "train.py", *rest, *SHORT_RUN, cwd=Path.cwd())
        case ["python", "-m", module, *rest]:
            python("-m", module, *rest, "--help")
        case ["make", target]:
            subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True)
        case ["risbf", "train" | "evaluate" as command, *rest] if "trainer=gpu" in rest:
            risbf(command, *rest, "--cfg")
        case ["risbf", "train", *rest] if "trainer=ddp" in rest:
            python("-m", "risbf_torch", "train", *rest, *SHORT_RUN, cwd=Path.cwd())
        case ["risbf", "train" | "evaluate" as command, *rest]:
            # The default folder is named by the second, which two short runs can share.
            risbf(command, f"hydra.run.dir=run{len(list(Path().iterdir()))}", *rest, *SHORT_RUN)
        case ["risbf", "reproduce", *rest]:
            risbf("reproduce", *(word for word in rest if word != "--quick"), "--count", 2)
        case ["risbf", *rest]:
            risbf(*rest)
        case _:
            assert not words or words[0] in NOT_RUN, f"no way to run {words}"


def commands(text):
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines()]


def all_commands(page):
    return [words for language, text in blocks(page) if language == "bash" for words in commands(text)]


def commands_are_current(page):
    """Whether `page` is a released one whose commands today's page of that name runs too."""
    today = ROOT / "README.md" if page.name == "README.md" else DOCS / page.name
    return page in RELEASED and today.exists() and all(w in all_commands(today) for w in all_commands(page))


def write_users_files(folder):
    """What the pages in `folder` take for granted: a file of channels, and the table that files.md shows."""
    drawn = rb.scenarios.preset("fig3", n_tx=8, n_rx=4, n_ris=16).draw(20)
    scipy.io.savemat("channels.mat", {name: part.numpy() for name, part in drawn.parts.items()})
    tables = [text for language, text in blocks(folder / "files.md") if language == "csv"]
    Path("measured.csv").write_text(tables[0])


def label(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [p for p in PAGES + RELEASED if blocks(p) and p not in TUTORIALS], ids=label)
def test_snippets_run(page, risbf):
    if "from sionna" in page.read_text(encoding="utf-8"):
        pytest.importorskip("sionna")
    if page.name != "README.md":  # which must work in a fresh clone
        write_users_files(page.parent if page in RELEASED else DOCS)
    names, run_bash = {}, not commands_are_current(page)
    for language, text in blocks(page):
        assert language in ("python", "bash", "csv", "text")
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        for words in commands(text) if language == "bash" and run_bash else []:
            run_command(words, risbf)


def cut_short(code):
    """A tutorial's code with 2 training steps, and 1 layer to export."""
    code = re.sub(r"\b(max_steps=|val_check_interval=|for step in range\()\d+", r"\g<1>2", code)
    return re.sub(r"\bn_layers=\d+", "n_layers=1", code)


def wording(text):
    return re.sub(r"[-+]?\d[\d.]*", "0", text).split()


def first_decimals(text):
    """Of each line. In a table that is the rate, and not the time."""
    return [float(found[0]) for line in text.splitlines() if (found := re.search(r"\d+\.\d+", line))]


@pytest.mark.parametrize("page", TUTORIALS, ids=label)
def test_tutorials_print_and_draw_what_they_show(page, risbf, capsys):
    """In an empty folder. Once a job has been cut short, only the words around the numbers are compared."""
    names, printed, in_full = {}, "", True
    for language, text in blocks(page):
        if language == "python":
            in_full = in_full and cut_short(text) == text
            exec(compile(cut_short(text), page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert wording(printed) == wording(text), "run docs/run_tutorials.py"
            assert not in_full or first_decimals(printed) == pytest.approx(first_decimals(text), rel=0.03)
        else:
            for words in commands(text):
                run_command(words, risbf)
    shown = re.findall(rf"images/{page.stem}_(\w+\.png)", page.read_text(encoding="utf-8"))
    assert shown
    assert {picture.name for picture in Path().glob("*.png")} == set(shown)


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("module", ["", ".priors", ".scenarios", ".plot", ".training", ".io.sionna"])
def test_the_reference_has_every_public_function_and_class(module):
    text = "\n".join(page.read_text(encoding="utf-8") for page in (DOCS / "reference").glob("*.md"))
    public = importlib.import_module(f"risbf_torch{module}")
    wanted = {f"risbf_torch{module}.{name}" for name in public.__all__ if callable(getattr(public, name))}
    assert wanted - set(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == set()
