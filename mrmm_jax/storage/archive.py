"""Files of named arrays with a JSON header: an uncompressed .npz that holds no pickle."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mrmm_jax.backend.files import PathLike, replacing

_HEADER = "header.json"


def write_archive(
    path: PathLike, kind: str, header: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Either the whole new file appears at `path`, or whatever was there stays."""
    text = json.dumps({"kind": kind, "format": 1, **header}, allow_nan=False)
    with replacing(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), (1, 0), allow_pickle=False)


@contextlib.contextmanager
def refusing_damage(path: PathLike) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file becomes a ValueError that names it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except Exception as error:  # damage shows itself in many ways
        raise ValueError(
            f"cannot read {path}: it is truncated, damaged or not a file of mrmm_jax ({error!r})"
        ) from error


def read_archive(
    path: PathLike, kind: str, latest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """It allocates no more than the file's size, whatever the file declares."""
    with open(path, "rb") as file, refusing_damage(path), zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("it is compressed, which a file of mrmm_jax never is")
        if sum(member.file_size for member in members) > os.fstat(file.fileno()).st_size:
            raise ValueError("it declares more bytes than it has")
        header = json.loads(archive.read(_HEADER))
        if header["kind"] != kind:
            raise ValueError(f"it holds a {header['kind']!r}, not a {kind!r}")
        if header["format"] not in range(1, latest + 1):
            raise ValueError(
                f"it has format {header['format']!r}, and this version reads up to {latest}:"
                " upgrade mrmm-jax"
            )
        arrays = {
            member.filename.removesuffix(".npy"): _read_array(archive, member)
            for member in members
            if member.filename != _HEADER
        }
    return header, arrays


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biuf":
            raise ValueError(f"{member.filename} does not hold numbers")
        if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise ValueError(f"{member.filename} declares a shape, {shape}, that it does not hold")
    with archive.open(member) as file:  # reading to the end verifies the checksum
        return np.lib.format.read_array(file, allow_pickle=False)


def flattened(tree: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """Nested dicts and named tuples as arrays with names like "state/survivors/time"."""
    if hasattr(tree, "_asdict"):
        tree = tree._asdict()
    if not isinstance(tree, dict):
        return {} if tree is None else {prefix[:-1]: np.asarray(tree)}
    parts = [flattened(value, f"{prefix}{name}/") for name, value in tree.items()]
    return {name: array for part in parts for name, array in part.items()}


def nested(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The inverse of `flattened`, with dicts throughout."""
    tree: dict[str, Any] = {}
    for name, array in arrays.items():
        *parents, leaf = name.split("/")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[leaf] = array
    return tree
