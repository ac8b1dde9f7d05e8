"""The other files of a recording that has several, and which to believe once they have been renamed."""

import codecs
import os
from pathlib import Path, PureWindowsPath

from hal.files.libraries import failures_named, missing_companion
from protocol.errors import InputError
from protocol.results import Notice


def existing(path: Path) -> Path | None:
    """The file of that name, whatever its case, since a recording made on Windows may differ in that."""
    if path.is_file():
        return path
    try:
        names = [name for name in os.listdir(path.parent) if name.casefold() == path.name.casefold()]
    except OSError:
        return None
    # Where p01.eeg lies beside p01.vhdr, it isn't the data of P01.vhdr. So only the suffix may differ then.
    names = [name for name in names if Path(name).stem == path.stem] or names
    return path.with_name(names[0]) if len(names) == 1 and path.with_name(names[0]).is_file() else None


def beside(path: Path, *suffixes: str) -> Path | None:
    """The first file that exists with the same stem and one of these suffixes."""
    found = (existing(path.with_suffix(suffix)) for suffix in suffixes)
    return next((each for each in found if each and _is_namesake(each, path)), None)


def _is_namesake(companion: Path, path: Path) -> bool:
    """Whether a file that differs from `path` in the case of its stem has no such file of its own."""
    twin = path.with_name(companion.name[: len(path.stem)] + path.suffix)
    return not twin.exists() or not path.exists() or twin.samefile(path)


def companion(header: Path, named: str, usual_suffix: str) -> tuple[Path, list[Notice]]:
    """The file that a header means by `named`.

    Renaming a recording's files doesn't change the names inside its header, and another listener's recording may
    since have taken the old names. So a file with the header's own stem comes first.
    """
    written = PureWindowsPath(named)  # which takes either kind of slash
    own = beside(header, written.suffix or usual_suffix, usual_suffix)
    other = existing(header.parent / written.as_posix()) or existing(header.parent / written.name)
    if own and written.stem.casefold() == header.stem.casefold():
        return own, []
    return after_renaming(header, written.name, own, other, other and beside(other, header.suffix))


def after_renaming(
    header: Path, named: str, own: Path | None, other: Path | None, others_header: Path | None
) -> tuple[Path, list[Notice]]:
    """Choose between the file that is named after the header, and the `other` one, which the header names."""
    if own:
        message = f"{header.name} names {named}, as when files have been renamed; {own.name} was read instead"
        return own, [Notice(code="renamed_files", message=message)]
    if other is None:
        raise missing_companion(header, named)
    if others_header and not others_header.samefile(header):
        raise InputError(
            f"{header} names {named}, which belongs to {others_header.name} and may be another listener's; "
            f"put its own file beside it, named after it, or give {others_header.name} instead"
        )
    message = f"{header.name} names {named}, which was read; check that the two are one recording"
    return other, [Notice(code="renamed_files", message=message)]


def read_text(path: Path) -> str:
    """A header or a table. Windows programs write UTF-8 or UTF-16 with a byte-order mark, or their own code page."""
    with failures_named(path):
        content = path.read_bytes()
    try:
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
