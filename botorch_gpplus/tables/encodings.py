"""Bytes as text, and the garbled names and labels that a wrong guess of their encoding leaves."""

from collections.abc import Iterable
from pathlib import Path

import chardet

from botorch_gpplus.tables.messages import TableError

# What spreadsheets write: Unicode, and the code pages of Windows by region and of an old Mac.
_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_CODE_PAGES = [
    *("iso8859-1", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "mac_roman"),
    *("cp932", "gb18030", "cp949", "cp950"),
]
_AS_UTF_8 = "If its letters are garbled, save the file as CSV UTF-8."


def decoded(content: bytes, path: Path) -> str:
    """The text of a file."""
    allowed = _UNICODE + _CODE_PAGES
    guess = chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=allowed, prefer_superset=True
    )
    try:
        return content.decode(guess["encoding"] or "utf-8")
    except UnicodeDecodeError:
        raise TableError(f"{path} is damaged, or is not a table. Save it as CSV UTF-8.") from None


def encoding_advice(texts: Iterable[object]) -> str:
    """A sentence to append to an error about `texts`, if a wrong encoding may be its cause."""
    return "" if all(str(text).isascii() for text in texts) else f" {_AS_UTF_8}"


def refuse_garbled(found: Iterable[object], known: Iterable[object], kind: str) -> None:
    """Refuse a text that has the bytes of an absent `known` one, where it would pass for new."""
    texts = {text for text in found if isinstance(text, str) and not text.isascii()}
    wanted = {text for text in known if isinstance(text, str) and not text.isascii()}
    meant = {spelt: text for text in wanted - texts for spelt in _as_bytes(text)}
    for text in sorted(texts - wanted) if meant else ():
        for spelt in _as_bytes(text) & meant.keys():
            raise TableError(f"The {kind} {text!r} seems to mean {meant[spelt]!r}. {_AS_UTF_8}")


def _as_bytes(text: str) -> set[bytes]:
    spelt = {page: text.encode(page, errors="ignore") for page in [*_CODE_PAGES, "utf-8"]}
    return {content for page, content in spelt.items() if content.decode(page) == text}
