"""The part of Docker's file formats that our image uses. Anything else is an error."""

import os
import re
from pathlib import Path

INSTRUCTIONS = {"FROM", "RUN", "ENV", "COPY", "USER", "WORKDIR", "CMD"}


def parse(text: str) -> list[tuple[str, str]]:
    """A Dockerfile's instructions, each with its argument."""
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
    steps = []
    for line in "\n".join(lines).replace("\\\n", "").splitlines():
        word, _, argument = line.strip().partition(" ")
        argument = argument.strip()
        if word not in INSTRUCTIONS or not argument or argument.startswith(("--", "<<")):
            raise ValueError(f"cannot replay: {line}")
        if argument.startswith("[") != (word == "CMD") or (word == "FROM") == bool(steps):
            raise ValueError(f"cannot replay in this form or place: {line}")
        steps.append((word, argument))
    return steps


def context_files(context: Path) -> list[Path]:
    """The files that `.dockerignore` lets through, relative to `context`."""
    lines = (context / ".dockerignore").read_text().splitlines()
    rules = [(line[0] == "!", _pattern(line)) for line in lines if line and line[0] != "#"]

    def kept(path: Path) -> bool:
        verdicts = [keep for keep, pattern in rules if pattern.fullmatch(path.as_posix())]
        return verdicts[-1] if verdicts else True

    files = []
    for parent, folders, names in os.walk(context):
        here = Path(parent).relative_to(context)
        folders[:] = [name for name in folders if kept(here / name)]
        files += [here / name for name in names if kept(here / name)]
    return sorted(files)


def _pattern(line: str) -> re.Pattern[str]:
    if re.search(r"[?\[\\]|^!.*/|\*\*(?!/)", line):
        raise ValueError(f"cannot replay this line of .dockerignore: {line}")
    pattern = re.escape(line.lstrip("!").strip("/"))
    return re.compile(pattern.replace(r"\*\*/", "(.+/)?").replace(r"\*", "[^/]*") + "(/.*)?")
