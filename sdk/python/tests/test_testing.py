import pytest

import tallylock
from tallylock.testing import DevServer


def test_lose_causes_a_loss(dev, key):
    def work():
        with dev.client.lock("orders", key) as hold:
            dev.lose("orders", key)
            assert hold.lost.wait(30)

    with pytest.raises(tallylock.LockLostError, match="revoked") as raised:
        work()
    assert raised.value.__cause__ is None
    with pytest.raises(LookupError, match="nobody holds"):
        dev.lose("orders", key)


def test_reset_forgets_everything_and_keeps_clients_working(dev, key):
    dev.client.counters.add("seats", key, "ann")
    dev.reset()
    assert dev.client.counters.get("seats", key).used == 0


def test_a_server_that_cannot_start_says_why(tmp_path, monkeypatch):
    with pytest.raises(RuntimeError, match=r"missing\.yaml"):
        DevServer(tmp_path / "missing.yaml")
    monkeypatch.setenv("TALLYLOCK_BIN", str(tmp_path / "nothing"))
    with pytest.raises(RuntimeError, match="set TALLYLOCK_BIN"):
        DevServer()
