"""Detects a file's encoding and converts it to UTF-8."""

import codecs
import logging
import re

from connectors.errors import MappingError

log = logging.getLogger(__name__)

WESTERN = "cp1252"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_PROBED_BYTES = 4_096


def as_utf8(content: bytes, encoding: str | None, origin: str, way_out: str) -> bytes:
    """Convert `content` to UTF-8. If it is UTF-8 but for some damage, the damage stays."""
    encoding = _unicode_encoding(content) or encoding
    if encoding is None and is_legacy(content):
        encoding = _assumed_code_page(content, origin, way_out)
    if encoding and codecs.lookup(encoding).name != "utf-8":
        try:
            content = content.decode(encoding).encode()
        except UnicodeDecodeError as error:
            line = content[: error.start].decode(encoding, "ignore").count("\n") + 1
            raise MappingError(f"{origin}, line {line}: not {encoding}. {way_out}") from None
    # Files that were joined have a mark each. DOS ends a file with Ctrl-Z.
    content = content.replace(b"\n" + codecs.BOM_UTF8, b"\n").rstrip(b"\x1a\0")
    return content.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)


def is_legacy(content: bytes) -> bool:
    """Tell whether text is in a code page: most of what is not ASCII is not UTF-8 either."""
    if content.isascii() or _unicode_encoding(content):
        return False
    text = content.decode(errors="replace")
    return 2 * text.count("\ufffd") > len(text) - len(text.encode("ascii", "ignore"))


def _unicode_encoding(content: bytes) -> str | None:
    """Detect an encoding by its byte-order mark, or UTF-16 by the zeros beside Latin letters."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:_PROBED_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _assumed_code_page(content: bytes, origin: str, way_out: str) -> str:
    """Assume the Western code page if text is mostly ASCII, since bytes do not tell which."""
    foreign = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content)
    found = foreign or re.search(rb"[\x80-\xff]", content)
    assert found
    line = content.count(b"\n", 0, found.start()) + 1
    if foreign:
        raise MappingError(f"{origin}, line {line}: this is not UTF-8. {way_out}")
    near = content[max(found.start() - 12, 0) : found.end() + 12].decode(WESTERN)
    message = "%s is not UTF-8, and is read as %s. Line %d then has %r. If that is wrong: %s"
    log.warning(message, origin, WESTERN, line, near, way_out)
    return WESTERN
