"""Reading a file or a folder of text, in whatever encodings it was saved."""

import codecs
import re
import sys
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from _common.cli import InputError

_LEFT_BY_THE_SYSTEM = {"__macosx", "__pycache__", "desktop.ini", "thumbs.db", "lost+found"}
_MARKS = {  # UTF-32 comes first, as one of its marks begins with one of UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Those in wide use, the commonest first. Rarer ones often win a guess by chance.
_LATIN_PAGES = ("cp1252", "cp1250", "iso8859_2", "cp1254", "cp1257", "mac_roman", "cp850")
_OTHER_PAGES = (
    *("cp1251", "koi8_r", "cp866", "iso8859_5", "cp1253", "cp1255", "cp1256", "cp874"),
    *("gb18030", "cp950", "cp932", "euc_jp", "cp949"),
)
_ALPHABETS = {
    "German": "äöüßé",
    "French": "àâçéèêëîïôùûüœ",
    "Spanish": "áéíñóúü¿¡ªº",
    "Portuguese": "àáâãçéêíóôõúüªº",
    "Italian and Catalan": "àçèéìíïòóùú",
    "Nordic": "åäæöøé",
    "Icelandic": "áæðéíóöúýþ",
    "Polish": "ąćęłńóśźż",
    "Czech and Slovak": "áäčďéěíĺľňóôŕřšťúůýž",
    "Hungarian": "áéíóöőúüű",
    "Croatian": "čćđšž",
    "Romanian": "ăâîşţ",
    "Turkish": "âçğıİöşü",
    "Lithuanian": "ąčęėįšųūž",
    "Latvian": "āčēģīķļņšūž",
    "Estonian": "äõöüšž",
}
_PUNCTUATION = "\xa0«»„“”‘’–—…•°§©®€£"  # noqa: RUF001
_CONTROL = re.compile(r"[\x00-\x06\x0e-\x19\x1c-\x1f]")  # but for those that terminals and printers obey
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


class NotText(Exception):
    """The message completes "This file is ..."."""


def read(path: Path) -> str:
    """A file's text, or that of all the files under a folder.

    Files in a folder that hold no text are left out. They and every guess are reported on stderr.
    """
    texts, remarks = [], defaultdict(list)
    try:
        for file in _files(path, set()):
            try:
                text, guess = decode(file.read_bytes())
            except NotText as error:
                if file == path:
                    raise InputError(f"{path} is {error}; replace it with UTF-8 text, or remove it") from None
                remarks[f"left out, being {error}"].append(file)
                continue
            texts.append(text)
            if guess:
                remarks[f"read as {guess}; if that is wrong, save as UTF-8"].append(file)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    if not texts:
        raise InputError(f"found no text in {path}; put plain text files in it, or remove it")
    for remark, (first, *others) in remarks.items():
        print(f"{first}{f' and {len(others)} more' if others else ''}: {remark}", file=sys.stderr)
    return "\n".join(texts)


def entries(folder: Path) -> list[Path]:
    """What a folder holds, less hidden files, in an order that is the same on every system."""
    shown = (path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    return sorted((path for path in shown if path.name.lower() not in _LEFT_BY_THE_SYSTEM), key=str)


def size(path: Path) -> int:
    """The bytes in a file, or under a folder."""
    return sum(file.stat().st_size for file in _files(path, set()))


def _files(path: Path, seen: set[Path]) -> Iterator[Path]:
    path.stat()  # raises for a broken link
    if path.resolve() in seen:  # links may form a cycle, or give a file two names
        return
    seen.add(path.resolve())
    if path.is_dir():
        for entry in entries(path):
            yield from _files(entry, seen)
    elif path.is_file():  # reading a pipe could wait for ever
        yield path


def decode(data: bytes) -> tuple[str, str | None]:
    """The text, with Unix line ends and composed accents, and the encoding if that had to be guessed."""
    text, guess = _decode(data)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if _is_binary(text) or text.startswith("%PDF-"):
        raise NotText("binary")
    if not text.strip():
        raise NotText("empty")
    return unicodedata.normalize("NFC", re.sub(r"\r{1,2}\n|\r", "\n", text)), guess


def _is_binary(text: str) -> bool:
    return len(_CONTROL.findall(text)) > len(text) / 100


def _decode(data: bytes) -> tuple[str, str | None]:
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    if marked in ("utf-16", "utf-32"):
        try:
            return data.decode(marked), None
        except UnicodeError as error:
            raise NotText(f"damaged {marked.upper()}") from error
    if _is_binary(data.rstrip(b"\0").decode("latin-1")):
        return _decode_wide(data), None
    if b"\x1b$B" in data and data.isascii():
        return data.decode("iso2022_jp_ext", "replace"), "iso2022_jp"

    text = data.decode("utf-8", "surrogateescape")
    stray = len(_STRAY_BYTE.findall(text))
    if not stray:
        return text, None
    # A file that was cut short, or edited in two programs. Any one code page would garble the rest of it.
    if marked or len(re.findall(r"[^\0-\x7f]", text)) >= 2 * stray:
        text = _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        return text, "UTF-8 with stray bytes of cp1252"
    guess = _guess_code_page(data)
    return data.decode(guess, "replace"), guess


def _decode_wide(data: bytes) -> str:
    """UTF-16 or UTF-32 with no mark. Only the right one finds the spaces and line ends."""
    readings = []
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        try:
            readings.append(data.decode(encoding))
        except UnicodeError:
            continue
    text = max(readings, key=_blanks, default="")
    if _blanks(text) <= len(text) / 500:
        raise NotText("binary")
    return text


def _blanks(text: str) -> int:
    return sum(map(text.count, " \r\n"))


def _guess_code_page(data: bytes) -> str:
    # charset-normalizer confuses the Latin pages, and reads Spanish with a Polish letter for each ñ.
    counts = Counter(data.translate(None, delete=bytes(range(128))))
    latin = max(_LATIN_PAGES, key=lambda page: _fit(counts, page))
    if _fit(counts, latin) > 0.95:
        return latin
    # It looks at a few samples only. Lines of plain ASCII would tell it nothing, and color codes mislead it.
    telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
    telling = re.sub(rb"\x1b\[[\d;]*m", b"", telling)
    matches = charset_normalizer.from_bytes(
        telling, steps=20, threshold=0.5, cp_isolation=[*_OTHER_PAGES, latin]
    )
    if not matches:
        raise NotText("in an unknown encoding")
    return max(matches, key=lambda match: match.coherence - match.chaos).encoding


def _fit(counts: Counter[int], page: str) -> float:
    """The largest share of these bytes that, read in this code page, belong to one language."""
    shares = []
    for letters in _ALPHABETS.values():
        known = set((letters + letters.upper() + _PUNCTUATION).encode(page, "ignore"))
        shares.append(sum(counts[byte] for byte in known) / counts.total())
    return max(shares)
