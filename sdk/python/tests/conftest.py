from pathlib import Path

import pytest

from tallylock.testing import DevServer

MANIFESTS = Path(__file__).parents[3] / "examples" / "manifests"


@pytest.fixture(scope="session")
def dev():
    with DevServer(MANIFESTS) as server:
        yield server


@pytest.fixture
def client(dev):
    return dev.client


@pytest.fixture
def key(request):
    return request.node.name
