"""Run the tutorials in full, and put their real output and pictures into their pages.

    python docs/run_tutorials.py [solve] [train] [export]

A `text` block shows what the block of code before it printed. A picture that the code saves as NAME.png
becomes images/PAGE_NAME.png.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_commands(text: str) -> str:
    """What the `risbf` commands among these print. The others install things or start servers."""
    printed = ""
    for line in text.replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["risbf"]:
            quiet = ["trainer.enable_progress_bar=false"] * (words[1] == "train")
            command = [sys.executable, "-m", "risbf_torch", *words[1:], *quiet]
            printed += subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return printed.replace(f"{Path.cwd()}/", "")


def refresh(page: Path) -> None:
    names: dict[str, object] = {}
    printed = ""

    def run(block: re.Match[str]) -> str:
        nonlocal printed
        language, text = block.groups()
        if language == "text":
            return f"```text\n{printed.strip(chr(10))}\n```"
        if language == "bash":
            printed = run_commands(text)
        else:
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(compile(text, page.name, "exec"), names)
            printed = out.getvalue()
        return block[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images" / f"{page.stem}_{picture.name}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["solve", "train", "export"]:
        refresh(DOCS / "tutorials" / f"{name}.md")
