"""The bytes of a file or a stream, decompressed, and its text in UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Protocol

from pplx._errors import PplxError

MAX_BYTES = 4 * 2**30
File = str | os.PathLike[str] | IO[str] | IO[bytes]


class _Readable(Protocol):
    def read(self, size: int, /) -> str | bytes: ...


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], _Readable]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


@contextmanager
def damaged(source: str, form: str) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into a refusal."""
    try:
        yield
    except (PplxError, MemoryError):
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        remedy = "It may be damaged or cut short: download or save it again."
        raise PplxError(f"{source} cannot be read as {form} ({cause}). {remedy}") from None


def check_size(source: str, size: int) -> None:
    if size > MAX_BYTES:
        remedy = "Keep only the columns that you need, or split it."
        raise PplxError(f"{source} holds more than the limit of {MAX_BYTES:,} bytes. {remedy}")


def read_bytes(path: object) -> tuple[str, bytes]:
    """A name for messages, and the unpacked content of a local file, a stream or `"-"`."""
    if isinstance(path, str) and path == "-":
        source = "standard input"
        data = _read_all(source, getattr(sys.stdin, "buffer", sys.stdin))
    elif hasattr(path, "read"):
        source, data = "the stream", _read_all("the stream", path)
    elif isinstance(path, str | os.PathLike):
        source = os.fsdecode(path)
        if re.match(r"[a-zA-Z][\w+.-]+://", source):
            raise PplxError(f"{source} is a URL, and only local files are read. Download it first.")
        try:
            with Path(os.path.expanduser(source)).open("rb") as file:
                check_size(source, os.fstat(file.fileno()).st_size)
                data = _read_all(source, file)
        except PplxError:
            raise
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise PplxError(f"Cannot open {source}: {cause}. Check the path.") from None
    else:
        remedy = "For a DataFrame, use Events.from_frame or Counts.from_frame."
        raise PplxError(f"Expected a path or an open file; got {type(path).__name__}. {remedy}")
    return source, _unpacked(source, data)


def _read_all(source: str, file: _Readable) -> bytes:
    content = io.BytesIO()
    with damaged(source, "a file"):
        while block := file.read(2**24):
            content.write(block.encode(errors="replace") if isinstance(block, str) else block)
            check_size(source, content.tell())
    return content.getvalue()


def _unpacked(source: str, data: bytes) -> bytes:
    for magic, unpack in _DECOMPRESSORS.items():
        if re.match(magic, data):
            return _read_all(source, unpack(io.BytesIO(data)))
    if not data.startswith(b"PK\x03\x04"):
        return data
    with damaged(source, "a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(source, sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
        if "[Content_Types].xml" in names:
            return data
        if len(names) != 1:
            held = f"{source} is an archive of {len(names)} files ({', '.join(names[:5])})."
            raise PplxError(f"{held} Unpack it, or if it is a spreadsheet, save it as xlsx or CSV.")
        return _read_all(source, archive.open(names[0]))


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("pplx-cp1252", _decode_as_cp1252)


def as_utf8(source: str, data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """Text in UTF-8 with no byte-order mark, and whether Windows-1252 had to be assumed."""
    head, guessed = data[:2000], False
    marked = (name for name, marks in _BYTE_ORDER_MARKS.items() if head.startswith(marks))
    encoding = encoding or next(marked, None)
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if encoding is None and high_bytes.count(0) > 0.7 * len(high_bytes):
            encoding = name
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, TypeError):
            raise PplxError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
        except ValueError as error:
            raise PplxError(f"{source} is not in {encoding} ({error}). Check encoding=.") from None
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data, guessed = data.decode(errors="pplx-cp1252").encode(), True
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > len(data[:2000]) / 50:
        raise PplxError(f"{source} is not text. Save it as CSV, xlsx, JSON or Parquet.")
    return data.removeprefix(codecs.BOM_UTF8), guessed
