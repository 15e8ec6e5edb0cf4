"""Text is read the same however it was saved, and what is not text is refused or left out."""

import codecs
import gzip
import os
import random
import unicodedata

import pytest
from _common import text_files
from _common.cli import InputError

TEXTS = {
    "German": "Über den Fluß fährt ein Boot.\n\nDie Möwen hören früh davon.\n",
    "Spanish": "¿Dónde está el niño? Mañana irá a la montaña con su tío.\n",
    "English": "It\u2019s a fine day, and the ferry doesn\u2019t leave before noon.\n",
    "Turkish": "Dün akşam köprüden geçtik, çünkü yağmur çok şiddetliydi.\n",
    "Russian": "Вчера вечером мы пошли к реке, потому что новый мост уже был готов.\n",
    "Greek": "Χθες το βράδυ πήγαμε στο ποτάμι, γιατί η νέα γέφυρα ήταν έτοιμη.\n",
    "Japanese": "昨日の夜、新しい橋ができたので、私たちは川まで歩いて行きました。\n",
    "Korean": "어제 저녁에 우리는 새 다리가 완성되어서 강까지 함께 걸어갔습니다.\n",
    "Chinese": "昨天晚上我们一起走到河边。因为新的大桥已经修好了。\n",
}
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
NOT_TEXT = {
    "noise": (random.Random(0).randbytes(5000), "binary"),
    "gzip": (gzip.compress(TEXTS["German"].encode() * 9, mtime=0), "binary"),
    "numbers": (b"".join(number.to_bytes(4, "little") for number in range(2000)), "binary"),
    "pdf": (b"%PDF-1.4\n1 0 obj\n", "binary"),
    "half a character": ("text".encode("utf-16")[:-1], "binary"),
    "nothing": (b"", "empty"),
    "blank": (codecs.BOM_UTF8 + b" \r\n", "empty"),
}


@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["bare", "marked"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_needs_no_guess(encoding, mark):
    for text in TEXTS.values():
        assert text_files.decode((mark + text * 5).encode(encoding)) == (text * 5, None)


@pytest.mark.parametrize(
    ("language", "encoding"),
    [
        *((language, "cp1252") for language in ("German", "Spanish", "English")),
        *(("Russian", page) for page in ("cp1251", "koi8_r", "cp866")),
        *(("Japanese", page) for page in ("cp932", "euc_jp", "iso2022_jp")),
        ("Greek", "cp1253"),
        ("Korean", "euc_kr"),
        ("Chinese", "gb18030"),
    ],
)
def test_a_legacy_encoding_is_guessed_and_reported(language, encoding, tmp_path, capsys):
    text = "A long preface in plain ASCII.\n" * 20 + TEXTS[language] * 10
    (file := tmp_path / "old.txt").write_bytes(text.encode(encoding))
    assert text_files.read(file) == text
    assert f"{file}: read as {encoding}" in capsys.readouterr().err


@pytest.mark.parametrize("line_end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends_and_accents_are_made_uniform(line_end):
    saved = unicodedata.normalize("NFD", TEXTS["German"]).replace("\n", line_end) + "\x1a"
    assert text_files.decode(saved.encode())[0] == TEXTS["German"]


@pytest.mark.parametrize("kind", NOT_TEXT)
def test_a_file_with_no_text_is_refused(kind, tmp_path):
    content, reason = NOT_TEXT[kind]
    (file := tmp_path / "node.txt").write_bytes(content)
    with pytest.raises(InputError, match=f"node.txt is {reason}"):
        text_files.read(file)


def test_a_folder_gives_each_text_once_and_reports_what_it_left_out(tmp_path, capsys):
    (tmp_path / "b").mkdir()
    (tmp_path / "a.txt").write_text("one", "utf-16")
    (tmp_path / "b" / "c.md").write_text("two")
    (tmp_path / "b" / "cycle").symlink_to(tmp_path)
    (tmp_path / ".hidden").write_text("three")
    os.mkfifo(tmp_path / "pipe")
    for name in ("x.jpg", "y.jpg"):
        (tmp_path / name).write_bytes(NOT_TEXT["noise"][0])
    assert text_files.read(tmp_path) == "one\ntwo"
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"{tmp_path / 'x.jpg'} and 1 more: left out, being binary")
