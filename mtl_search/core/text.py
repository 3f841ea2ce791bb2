"""The one place that turns the bytes of a user's file into text."""

import codecs
import re
from itertools import islice

from mtl_search.core.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
# The double-byte standards put punctuation and everyday characters first, and rare ones after them.
_EVERYDAY = {
    "cp932": re.compile(rb"[\x81-\x83\x87-\x98]."),
    "cp949": re.compile(rb"[\xa1-\xa3\xa7\xb0-\xc8][\xa1-\xfe]"),
    "cp950": re.compile(rb"[\xa1-\xc6]."),
    "gb18030": re.compile(rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]"),
}
_PACKED_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF",
}
_SAMPLE = 65536
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
# How other alphabets look when read as cp1252: words of accents alone, or signs among the letters.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|(?<![A-Za-z])[À-ÿ]{3}|[A-Za-zÀ-ÿ][£¥³¹¼¾¿¯][A-Za-zÀ-ÿ]|[£¥¯][a-zà-ÿ]{2}|[ƒˆ‰]\w"
)


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of the file called `name`, with `\\n` for every line end.

    A byte-order mark outranks `encoding`, which outranks detection.
    """
    encoding = choose_encoding(data, name, encoding)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(
            f"{name}: {encoding!r} is not a text encoding. Set `encoding` to one such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = _unify_line_ends(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise InputError(
            f"{name}, line {line}: byte 0x{data[error.start]:02X} is not valid {encoding}. "
            "Retype that character, or save the file as UTF-8."
        ) from None
    _refuse_binary(text[:_SAMPLE], name)
    text = _unify_line_ends(text.lstrip("\ufeff").removesuffix("\x1a"))
    if (zero := text.find("\x00")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise InputError(
            f"{name}, line {line}: found a zero byte, as in binary data or a damaged copy. Remove it."
        )
    return text


def choose_encoding(data: bytes, name: str, declared: str | None = None) -> str:
    """The encoding in which `decode_text` reads these bytes."""
    for signature, description in _PACKED_FORMATS.items():
        if data.startswith(signature):
            raise InputError(
                f"{name}: this is {description}, not text. Unpack it, or save it as text (a table as CSV)."
            )
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if declared is not None:
        return declared
    head = data[:_SAMPLE]
    if b"\x00" in head:
        # Digits, delimiters and line ends have a zero byte in UTF-16, always on the same side.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) >= max(4 * min(even, odd), len(head) / 20):
            return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii():
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError:
        return _legacy_encoding(data, name)
    return "utf-8"


def guess_note(data: bytes, name: str, encoding: str) -> str | None:
    """What to tell the user of a detected `encoding`, with words to judge it by. None for Unicode."""
    if encoding.startswith("utf"):
        return None
    non_ascii = re.search(rb"[\x80-\xff]", data)
    head = data[max(0, non_ascii.start() - 20) if non_ascii else 0 :][:_SAMPLE].decode(encoding, "ignore")
    words = dict.fromkeys(word[:20] for word in re.split(r'[\s,;:"]+', head) if not word.isascii())
    shown = f", which gives {', '.join(map(repr, islice(words, 3)))}" if words else ""
    return f"{name} is not Unicode. Its code page was guessed to be {encoding}{shown}."


def _legacy_encoding(data: bytes, name: str) -> str:
    _refuse_binary(data[:_SAMPLE].decode("latin-1"), name)
    # Only the fields with other bytes than ASCII say anything: a table's numbers would drown them.
    fields = (match.group() for match in re.finditer(rb'[^\r\n\t,;"]+', data))
    telling = islice((field for field in fields if not field.isascii()), 5000)
    sample = b" ".join(dict.fromkeys(telling))

    as_utf8 = sample.decode(errors="replace")
    broken = as_utf8.count("\ufffd")
    if sum(not character.isascii() for character in as_utf8) >= 2 * broken:
        return "utf-8"  # Damaged UTF-8: decoding names the line.

    # Statistics cannot tell code pages apart by a few accents, so the commonest one is tried first.
    western = sample.decode("cp1252", "replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return "cp1252"

    from charset_normalizer import from_bytes

    likely = [page for page in _CODE_PAGES if not _reads_as_rare_characters(sample, page)]
    for pages in (likely, _CODE_PAGES):
        best = from_bytes(sample, cp_isolation=pages, preemptive_behaviour=False).best()
        if best is not None:
            return best.encoding
    if "\ufffd" not in western:
        return "cp1252"
    raise InputError(f"{name}: the text is in no encoding that could be recognised. Save the file as UTF-8.")


def _reads_as_rare_characters(sample: bytes, page: str) -> bool:
    """Most double-byte text is valid in several code pages, but is everyday text in few."""
    # Whole tables are written in half-width katakana, but a few words of any script can be read as it.
    if page not in _EVERYDAY or (page == "cp932" and len(sample) > 100):
        return False
    characters = [each for each in sample[:_SAMPLE].decode(page, "ignore") if not each.isascii()]
    rare = sum(not _EVERYDAY[page].fullmatch(each.encode(page, "replace")) for each in characters)
    return rare > len(characters) / 5


def _refuse_binary(sample: str, name: str) -> None:
    if len(_CONTROL.findall(sample)) > len(sample) / 50:
        fix = "Check the path, or save it as UTF-8 text."
        raise InputError(f"{name}: the file holds binary data, not text. {fix}")


def _unify_line_ends(text: str) -> str:
    # Python's csv module writes \r\r\n on Windows unless it is told not to.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
