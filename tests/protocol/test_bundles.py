from itertools import count

import pytest

from overlane_protocol.bundles import PathCipher, pack_frame, read_bundle
from overlane_protocol.envelope import RejectedError
from overlane_protocol.frames import Kind


def test_only_the_two_ends_can_read_a_bundle():
    cipher, frame = PathCipher(bytes(32), count()), pack_frame(Kind.DATA, 1, 2, b"secret")
    sealed = cipher.seal(True, frame)
    assert b"secret" not in sealed and sealed != cipher.seal(True, frame)
    assert bytes(read_bundle(cipher.open(True, sealed))[0].body) == b"secret"
    for other, toward_host in ((PathCipher(b"x" * 32, count()), True), (cipher, False)):
        with pytest.raises(RejectedError):
            other.open(toward_host, sealed)
