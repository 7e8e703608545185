"""Text and numbers, as people, spreadsheets and Fortran write them."""

import codecs
import locale
import re
import unicodedata
import warnings
from pathlib import Path

LARGEST_FILE = 500_000_000  # bytes
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORTRAN = re.compile(r"([+-]?(?:\d++\.?\d*+|\.\d++))[dDqQ]([+-]?\d+)|([+-]?\d*+\.\d++)([+-]\d{3})")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]")  # another alphabet, or damaged UTF-8
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "nan(ind)", "-nan(ind)"}


def read_text(path: Path, largest: int = LARGEST_FILE) -> str:
    """Decode a file: by its byte-order mark, as UTF-16 if it has the zeros of that, as UTF-8, or by a code page.

    That is the system's own, or else Windows-1252.
    """
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    if (size := path.stat().st_size) > largest:
        raise ValueError(
            f"{path} has {size / 1e6:,.0f} MB, and the limit is {largest / 1e6:,.0f} MB. Is it the right file?"
        )
    data = path.read_bytes()
    encodings = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"]
    for encoding in encodings or ["utf-8", locale.getencoding(), "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text and not data.startswith((b"PK\3\4", b"\xd0\xcf\x11")):
            if encoding == "cp1252" and (odd := _NOT_WESTERN.search(data)):
                line = data.count(b"\n", 0, odd.start()) + 1
                warnings.warn(
                    f"{path.name}, line {line}: this is not UTF-8, and reads oddly as Windows-1252. Names may come out "
                    "garbled, though numbers cannot. Save the file as UTF-8.",
                    stacklevel=2,
                )
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(f"{path} is not text in a known encoding. Save it as plain text or CSV, in UTF-8.")


def parse_number(text: str) -> float | None:
    """A number with a decimal point; NaN for a blank or a mark such as NA; `None` for anything else."""
    text = text.replace("\u2212", "-")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        if match := _FORTRAN.fullmatch(text):
            return float("e".join(part for part in match.groups() if part))
        return float("nan") if text.lower() in _MISSING else None


def is_numeral(text: str) -> bool:
    """Whether text is a number in digits, with either decimal mark."""
    return any(map(str.isdigit, text)) and parse_number(text.replace(",", ".")) is not None


def name_key(name: str) -> str:
    """What is compared of a name: neither its letter case, nor how its accents and spaces are stored."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
