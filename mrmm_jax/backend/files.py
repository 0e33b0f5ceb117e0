"""Writing a file whole or not at all, and reading what the system says of this process."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    target = path.resolve()  # so that a link stays a link
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write to {path}: it exists and is not a regular file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write to {path}: there is no folder {target.parent}")
    partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():  # now, so that a private file's contents are never exposed
                partial.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def text_of(path: PathLike) -> str:
    """Empty if it cannot be read."""
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def control_groups(
    controller: str, groups: PathLike = "/proc/self/cgroup", root: Path = Path("/sys/fs/cgroup")
) -> Iterator[Path]:
    """The folders of this process's groups, and of those above them, whose limits bind it too."""
    for names, group in re.findall(r"^\d+:([^:\n]*):/(.*)$", text_of(groups), re.MULTILINE):
        if not names or controller in names.split(","):  # version 2 has no names
            yield from (root / names / folder for folder in (Path(group), *Path(group).parents))
