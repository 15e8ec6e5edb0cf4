"""Which secrets are accepted, the one that each user gets, and the keys that come of them."""

import base64
import hashlib
import random
import string
import uuid

import pytest
from zmq.utils import z85

from tests.support.open_network import SECRET, in_threads
from torchgt.comm._p2p.protocol._zeromq._keys import from_secret
from torchgt.comm._p2p.training._joining._secret import choose


@pytest.mark.parametrize(
    "secret",
    [
        "x" * 500,
        bytes(32),
        bytes(range(32)),
        "changeme-" * 4,
        "PasswordPASSWORDpasswordPassword",
        "1234567890" * 4,
        string.ascii_letters + string.digits,
        string.ascii_lowercase[::-1] + "987654",
        "qwertyuiopasdfghjklzxcvbnm123456",
        "my-lab-secret".ljust(32, "0"),
    ],
    ids=lambda secret: ascii(secret[:12]),
)
def test_a_secret_that_follows_a_pattern_is_refused_and_not_shown(secret):
    with pytest.raises(ValueError, match="not random") as caught:
        choose(secret, [])
    assert str(secret[:8]) not in str(caught.value)


def test_random_secrets_of_the_usual_forms_are_accepted():
    draws = random.Random(0)
    for _ in range(500):
        data, digits = draws.randbytes(32), "".join(draws.choices(string.digits, k=32))
        for text in data.hex()[:32], str(uuid.UUID(bytes=data[:16])), base64.b64encode(data).decode(), digits:
            assert choose(text, []) == text.encode()
        assert choose(data, []) == data


def test_nodes_that_start_at_once_get_one_secret_that_only_their_user_can_read(home, monkeypatch):
    (secret,) = set(in_threads(*[lambda: choose(None, ["127.0.0.1"])] * 8))
    (file,) = (home / ".local/state/torchgt").iterdir()
    assert file.read_bytes().strip() == secret and not file.stat().st_mode & 0o077
    monkeypatch.setenv("XDG_STATE_HOME", str(home / "elsewhere"))
    assert choose(None, ["localhost"]) != secret


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda file: file.chmod(0o644), "not private to this one. Delete it"),
        (lambda file: file.write_text(""), "holds no random secret. Delete it"),
        (
            lambda file: (file.unlink(), file.parent.rmdir(), file.parent.touch()),
            "cannot keep.*TORCHGT_SECRET",
        ),
    ],
    ids=["readable", "empty", "cannot be made"],
)
def test_a_users_secret_that_cannot_be_trusted_is_not_used(spoil, words, home):
    choose(None, [])
    spoil(home / ".local/state/torchgt/secret")
    with pytest.raises(ValueError, match=words):
        choose(None, [])


def test_the_keys_come_from_scrypt():
    keys = from_secret(SECRET.encode())
    expected = hashlib.scrypt(SECRET.encode(), salt=b"torchgt open network", n=65536, r=8, p=2, maxmem=10**8)
    assert z85.decode(keys.listener) + z85.decode(keys.caller) == expected
