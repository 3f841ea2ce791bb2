"""Opens compressed files, and refuses those that unpack to too much."""

import bz2
import copy
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from io import BufferedIOBase, BytesIO
from typing import IO

from mtl_search.core.errors import InputError
from mtl_search.core.words import listed, quoted

MOST_UNPACKED_BYTES = 512 * 2**20
_CHUNK = 2**20
_ZIP = b"PK\x03\x04"
_STREAMS: dict[str, tuple[bytes, Callable[[BytesIO], BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", lambda packed: gzip.GzipFile(fileobj=packed)),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMAFile),
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpack(data: bytes, source: str) -> tuple[bytes, str | None]:
    """The one file that `data` holds and the name of its packing, or else `data` itself.

    Sizes are counted, in little memory, before anything is kept: a header can lie about them.
    """
    packing = next((name for name, (signature, _) in _STREAMS.items() if re.match(signature, data)), None)
    if packing is not None:
        with _naming_damage(source, packing), _STREAMS[packing][1](BytesIO(data)) as stream:
            _size(stream, source, MOST_UNPACKED_BYTES)
            stream.seek(0)
            data = stream.read()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{source}: this is an old .xls workbook, or one with a password. Save it as .xlsx with none, or as CSV."
        )
    if not data.startswith(_ZIP):
        return data, packing
    with _naming_damage(source, "workbook or zip"), zipfile.ZipFile(BytesIO(data)) as archive:
        _check_members(archive, source)
        if is_workbook(data):
            return data, packing
        inner = archive.read(_only_file(archive, source))
    if is_workbook(inner):
        unpack(inner, source)  # For its limit.
    return inner, "zip"


def is_workbook(data: bytes) -> bool:
    with suppress(*_DAMAGE):
        return data.startswith(_ZIP) and "[Content_Types].xml" in zipfile.ZipFile(BytesIO(data)).namelist()
    return False


def too_large(source: str) -> InputError:
    return InputError(
        f"{source}: this unpacks to more than the limit of {MOST_UNPACKED_BYTES // 2**20} MiB. "
        "If it really is your table, unpack it or save it as CSV or Parquet, which have no limit."
    )


@contextmanager
def _naming_damage(source: str, packing: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source}: the {packing} file is damaged ({error}). Copy or save it again."
        ) from None


def _size(stream: BufferedIOBase | IO[bytes], source: str, most: int) -> int:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        if size > most:
            raise too_large(source)
    return size


def _check_members(archive: zipfile.ZipFile, source: str) -> None:
    room = MOST_UNPACKED_BYTES
    if sum(member.file_size for member in archive.infolist()) > room:
        raise too_large(source)
    for member in archive.infolist():
        # zipfile unpacks other methods in one piece, whatever is asked for.
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(
                f"{source}: the archive has a password or an unusual compression. Unpack it first."
            )
        unbounded = copy.copy(member)
        unbounded.file_size = room + 2 * _CHUNK  # zipfile stops reading at the size that the header states.
        with archive.open(unbounded) as stream:
            room -= _size(stream, source, room)


def _only_file(archive: zipfile.ZipFile, source: str) -> str:
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if "mimetype" in names:
        raise InputError(f"{source}: this is an OpenDocument file. Save it as .xlsx or as CSV.")
    if len(names) != 1:
        raise InputError(
            f"{source}: the zip archive holds {listed(map(quoted, names), 5) or 'no file'}. "
            "Unpack it, and name the table."
        )
    return names[0]
