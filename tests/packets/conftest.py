import pytest

from tests.packets.network import why_unavailable


@pytest.fixture(autouse=True)
def needs_the_packet_network():
    if why := why_unavailable():
        pytest.skip(why)
