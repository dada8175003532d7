"""The studies' data: found in a folder or downloaded, and always checked against a checksum."""

import hashlib
import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path, PurePosixPath

from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.support.extras import require
from bayes_ij.support.progress import progress

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class DataFile:
    # Its path within the data folder.
    name: str
    url: str
    sha256: str
    credit: str


@cache
def registry() -> Mapping[str, DataFile]:
    sources = tomllib.loads((files(__package__) / "datasets.toml").read_text(encoding="utf-8"))
    found = {}
    for source in sources.values():
        repository, commit = source["repository"], source["commit"]
        upstream = PurePosixPath(repository, commit, source["upstream_folder"])
        credit = f"{source['credit']} ({repository} at {commit[:7]}; {source['licence']})."
        for sha256, names in source["sha256"].items():
            for name in names:
                path = f"{source['folder']}/{name}"
                found[path] = DataFile(path, f"{_HOST}/{upstream / name}", sha256, credit)
    return found


def data_files(names: Collection[str]) -> list[DataFile]:
    for name in names:
        if name not in registry():
            raise unknown_name("data file", name, registry())
    return [registry()[name] for name in dict.fromkeys(names)]


def data_folder(needed: Collection[DataFile], folder: Path | None = None) -> Path:
    """A folder that holds the files. One that the user names is only read, never filled."""
    given = folder or os.environ.get("BAYES_IJ_DATA")
    if not given:
        return _download(needed)
    folder = Path(given).expanduser()
    missing = [file for file in needed if not (folder / file.name).is_file()]
    if missing:
        raise InputError(
            f"The data folder {folder} lacks {counted(len(missing), 'file')} that the study needs. "
            f"{_placing(missing, folder)}\nOr give neither --data nor BAYES_IJ_DATA, to download."
        )
    changed = [file for file in needed if not _is_intact(file, folder)]
    if changed:
        raise InputError(
            f"In {folder}, the checksum of {listing([file.name for file in changed])} is not that "
            "of the published data, so the study would not reproduce the paper. A file may be cut "
            f"short, edited or have other line endings. {_placing(changed, folder)}"
        )
    return folder


def _is_intact(file: DataFile, folder: Path) -> bool:
    try:
        with (folder / file.name).open("rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest() == file.sha256
    except OSError:
        return False


def _placing(needed: Collection[DataFile], folder: Path) -> str:
    lines = [f"\n{file.url} as {folder / file.name}" for file in needed]
    return "Save:" + listing(lines).replace(", \n", "\n")


def _download(needed: Collection[DataFile]) -> Path:
    pooch = require("pooch", "studies", "Downloading a study's data")
    folder = Path(pooch.os_cache("bayes-ij"))
    missing = [file for file in needed if not _is_intact(file, folder)]
    pooch.get_logger().setLevel("WARNING")
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    for done, file in enumerate(progress(missing, len(missing), "Downloading")):
        target = folder / file.name
        try:
            pooch.retrieve(file.url, file.sha256, target.name, target.parent, downloader=downloader)
        except (OSError, ValueError) as error:
            cause = (
                "it arrived with the wrong checksum"
                if not isinstance(error, OSError)
                else f"{type(error).__name__}; is this machine offline?"
            )
            raise InputError(
                f"Cannot download {file.name} ({cause}). The study still needs "
                f"{counted(len(missing) - done, 'file')}. {_placing(missing[done:], folder)}\n"
                "Or lay the files out in the same way in another folder, and name it with "
                "--data DIR or BAYES_IJ_DATA."
            ) from error
    return folder
