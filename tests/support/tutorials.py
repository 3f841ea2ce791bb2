"""A tutorial's page as one program, which does all that its reader is told to."""

import re
from pathlib import Path

TUTORIALS = Path(__file__).parents[2] / "docs" / "tutorials"


def blocks(page):
    """The language and the text of each block of code or output."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def as_program(page):
    steps = []
    for language, text in blocks(page):
        if file := re.match(r"# (\w+\.\w+)\n", text):
            steps.append(f"pathlib.Path({file[1]!r}).write_text({text!r})")
        elif language == "sh":
            steps.append(f"subprocess.run(['bash', '-ec', {text!r}], check=True)")
        elif language == "python":
            steps.append(text)
    return "\n".join(["import pathlib, subprocess", *steps])
