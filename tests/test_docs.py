"""The manual's examples print what it shows and do not warn, and its links lead somewhere.

An example is a `python` or `sh` block. A `text` block directly after it is its standard output, in
which `...` stands for anything. One page alone: `pytest tests/test_docs.py -k docs/scoring.md`.
"""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[1]
PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
PAGES += sorted(REPOSITORY.glob("checkpoints/*.md"))
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```$(?:\n+```text\n(.*?)^```$)?", re.M | re.S)
DECIMAL = r"(\d+\.\d+)"
END_OF_EXAMPLE = "\x1e"


def named(page):
    return str(page.relative_to(REPOSITORY))


def as_python(language, code):
    if language == "sh":
        command = ["bash", "-e", "-o", "pipefail", "-c", code]
        code = f"__import__('subprocess').run({command!r}, check=True)\n"
    return f"{code}print(end={END_OF_EXAMPLE!r}, flush=True)\n"


def agrees(shown, printed):
    """The last digits of a float32 sum differ from one processor to another."""
    pieces = re.split(DECIMAL, shown.strip("\n"))
    texts = [".*?".join(map(re.escape, text.split("..."))) for text in pieces[::2]]
    match = re.fullmatch(DECIMAL.join(texts), printed.strip("\n"), re.S)
    return bool(match) and all(
        math.isclose(float(ours), float(theirs), rel_tol=1e-4)
        for ours, theirs in zip(pieces[1::2], match.groups(), strict=True)
    )


def check_examples(page, folder):
    """They run in order, and the Python ones share their names."""
    examples = EXAMPLE.findall(page)
    program = "".join(as_python(language, code) for language, code, _ in examples)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONWARNINGS": "error",
        "PYTHONUTF8": "1",
    }
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    for line in done.stderr.splitlines():
        assert "warning:" not in line.lower() or line in page, f"the page does not show: {line}"
    outputs = done.stdout.split(END_OF_EXAMPLE)[:-1]
    for (_, code, shown), printed in zip(examples, outputs, strict=True):
        assert not shown or agrees(shown, printed), f"{code}\nprints something else:\n{printed}"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=named
)
def test_examples_print_what_is_shown(page, tmp_path):
    check_examples(page.read_text("utf-8"), tmp_path)


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        ("```python\nprint('F1', 72.73)\n```\n\n```text\nF1 72.74\n```", "something else"),
        ("```sh\necho owls; echo mice\n```\n\n```text\nowls\n```", "something else"),
        ("```sh\nprintf '(N caf\\xe9)' | torchcky draw\n```", "does not show: torchcky: warning"),
    ],
    ids=["number", "line", "warning"],
)
def test_a_wrong_page_is_caught(page, complaint, tmp_path):
    with pytest.raises(AssertionError, match=complaint):
        check_examples(page, tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
