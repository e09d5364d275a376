"""Text as editors save it."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree as ET

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def wide_encoding(data: bytes) -> str | None:
    """Tell whether a file that starts with an ASCII character is in UTF-16 or UTF-32."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:4].count(0) == 2:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def narrow(data: bytes) -> bytes:
    """Turn UTF-16 or UTF-32 into UTF-8, and drop a byte-order mark. Other bytes stay."""
    if encoding := wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise ValueError(
                f"Its {encoding.upper()} text is damaged or cut off at byte {error.start}."
            ) from error
    return data.removeprefix(codecs.BOM_UTF8)


def unix_lines(data: bytes) -> bytes:
    """End all lines of a text with a line feed."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def load(path: Path) -> bytes:
    """Read a text file, whatever its Unicode encoding and its line ends."""
    return unix_lines(narrow(path.read_bytes()))


def open_end(data: bytes) -> list[str]:
    """Return a warning if a text without a closing word stops in a number, which may be cut."""
    if not data[-1:].isdigit():
        return []
    return [
        "Its last line has no line end, so its last number may be cut off. If the file is whole, "
        "add the line end."
    ]


def decode(data: bytes) -> str:
    """Decode UTF-8. A legacy code page is refused, as nothing tells which one it is."""
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data[data.rfind(b"\n", 0, error.start) + 1 :].partition(b"\n")[0]
        raise ValueError(
            f"The text '{line.strip()[:120].decode(errors='backslashreplace')}' is not UTF-8, but "
            "probably in a legacy code page. Save the file with the encoding UTF-8."
        ) from error


def parse_xml(data: bytes) -> ET.Element:
    """Return the root of an XML text."""
    # Editors change the encoding and leave its declaration, so a byte-order mark overrules that.
    narrowed = narrow(data)
    declared = narrowed == data and re.match(rb"\s*<\?xml[^>]*encoding=.(?!utf)", data, re.I)
    source = data if declared else decode(narrowed)
    try:
        return ET.fromstring(source.lstrip())
    except (ET.ParseError, LookupError) as error:
        raise ValueError(f"Its XML is damaged or cut off ({error}).") from error
