import pytest


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """That of a new user, who has set no secret. No test may write in the real one."""
    for name in ("TORCHGT_SECRET", "XDG_STATE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path
