"""Keys, the members file and the command's errors. No node runs here."""

import codecs
import re

import pytest

import torchgt
from tests.support.consortium import Group
from torchgt.__main__ import main, table
from torchgt.comm._p2p.consortium._key_files import read_private
from torchgt.comm._p2p.consortium._members import MembersFile
from torchgt.comm._p2p.protocol._register import Register


@pytest.fixture
def group(tmp_path):
    return Group(tmp_path, names=["north", "Süd", "west"])


def private_text(group):
    return group.key(1).read_text().splitlines()[-1]


def test_keygen_writes_a_marked_private_file_once_and_prints_only_the_public_key(tmp_path, capsys):
    main(["keygen", str(path := tmp_path / "a.key")])
    printed, written = capsys.readouterr().out, path.read_text()
    assert re.fullmatch(r"torchgt-public-[\w-]{48}", printed.splitlines()[-1])
    assert "PRIVATE" in (private := written.splitlines()[-1]) and private[-48:] not in printed
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(SystemExit, match="2"):
        main(["keygen", str(path)])
    assert "never written over" in capsys.readouterr().err and path.read_text() == written


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.chmod(0o640), "chmod 600"),
        (lambda path: path.write_text(path.read_text()[:-5]), "no whole key"),
        (lambda path: path.write_text(path.read_text().splitlines()[1]), "only a public key"),
        (lambda path: path.unlink(), "torchgt keygen"),
    ],
)
def test_a_key_file_that_will_not_do_is_refused_and_not_shown(group, spoil, words):
    private = private_text(group)
    spoil(group.key(1))
    with pytest.raises((ValueError, OSError), match=words) as caught:
        group.join(1)
    assert private[-40:-10] not in str(caught.value)
    with pytest.raises(ValueError, match="not a key itself") as caught:
        torchgt.join(group.file(), private)
    assert private[-48:] not in str(caught.value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"node": 0}, 'its node is also that of member "north"'),
        ({"node": "1"}, "node must be a whole number"),
        ({"node": 1000}, "node must be from 0 to 999"),
        ({"key": lambda group: group.members[0]["key"]}, 'its key is also that of member "north"'),
        ({"key": private_text}, "its key is a private key"),
        ({"key": lambda group: group.key(1).read_text()}, "its key is a private key"),
        ({"address": private_text}, "address holds a private key"),
        ({"key": lambda group: group.members[1]["key"][:-4] + "AAAA"}, "its key is cut short or mistyped"),
        ({"key": None}, "key is missing"),
        ({"adress": "a:1"}, "unknown field 'adress'; did you mean 'address'"),
        ({"quorum": 2}, "'quorum'; put it above the first"),
        ({"address": "south.example"}, "address must be a host and a port"),
        ({"address": "0.0.0.0:7000"}, "address must be one that the others can dial"),
        ({"address": lambda group: group.members[0]["address"]}, "its address is also that of"),
    ],
)
def test_a_mistake_is_reported_with_the_member_and_the_field(group, change, words):
    given = {name: value(group) if callable(value) else value for name, value in change.items()}
    group.members[1] = {
        name: value for name, value in (group.members[1] | given).items() if value is not None
    }
    group.write()
    with pytest.raises(ValueError, match=f'members-0.toml: member "Süd": .*{words}') as caught:
        group.join(0)
    assert private_text(group)[-48:] not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lambda group: "", "lists no member"),
        (lambda group: group.text([0]).replace("[[member]]", "[member]"), "double brackets"),
        (lambda group: group.text().replace('"north"', "“north”"), "line 4.*plain quotes"),
        (lambda group: group.text(quorum=4), "quorum is 4, but .* only 3"),
        (lambda group: group.text(quorum=0), "quorum must be from 1"),
        (lambda group: group.text(run="a\nb"), "run must be one line"),
        (lambda group: group.text([1, 2]), 'lists no member with the key in .* key = "torchgt-public-'),
        (lambda group: re.sub("address.*", "", group.text()), "no member .* has an address"),
        (lambda group: group.key(0).read_text(), "it is a key file"),
        (lambda group: "#" * 2**21, "over 1 MB"),
    ],
)
def test_so_is_one_in_the_file_as_a_whole(group, text, words):
    group.file().write_text(text(group))
    with pytest.raises(ValueError, match=words):
        group.join(0)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("member]", "Member]").replace("name =", "Name =").encode(),
    ],
)
def test_a_file_saved_on_windows_reads_the_same(group, save):
    clean, private = MembersFile(group.file()).register, read_private(group.key(0))
    group.file().write_bytes(save(group.text().replace("\n", "\r\n")))
    group.key(0).write_bytes(codecs.BOM_UTF8 + group.key(0).read_bytes().replace(b"\n", b"\r\n"))
    assert MembersFile(group.file()).register == clean and read_private(group.key(0)) == private


def test_a_half_written_or_broken_file_removes_nobody(group, caplog):
    group.write([0, 1])
    file = MembersFile(group.file())
    group.write()
    assert list(file.read().members) == [0, 1, 2]
    group.write([0])
    assert len(file.read().members) == 3
    for spoil in (
        lambda: group.file().write_text("[[mem"),
        group.file().unlink,
        lambda: group.write(run="b"),
    ):
        spoil()
        assert [len(file.read().members) for _ in range(4)] == [3] * 4
    assert caplog.text.count("last good members file stays in force") == 3
    group.write([0, 2])
    assert [len(file.read().members) for _ in range(2)] == [3, 2]


def test_the_table_shows_any_name_as_text_in_straight_columns():
    row = {
        "present": True,
        "step": 1200,
        "steps_per_second": 3.14,
        "bits_per_second": 2e7,
        "delay_seconds": None,
    }
    names = ["東京", "a\x1b[2J\nb\u202e", "%s {0}"]
    rows = [{"node": node, "name": name, "notes": [], **row} for node, name in enumerate(names)]
    lines = table(Register("r"), rows).splitlines()
    assert len(lines) == 6 and all(line.isprintable() for line in lines) and r"a\x1b[2J\nb\u202e" in lines[4]
    assert lines[3].index("yes") + 2 == lines[4].index("yes") == lines[5].index("yes")
    assert lines[5].split()[-4:] == ["1,200", "3.1", "20", "-"]
