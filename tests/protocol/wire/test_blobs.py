import itertools

import pytest
from scenes import random_bytes

from swapmeet.protocol.errors import MessageError
from swapmeet.protocol.wire.blobs import PIECE_BYTES, Blob, Download
from swapmeet.protocol.wire.messages import Piece

BLOB = Blob(random_bytes(2 * PIECE_BYTES + 1))
PIECES = BLOB.answer(Download(BLOB.offer).poll(0))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_pieces_may_come_in_any_order_and_twice(order):
    download, (*others, last) = Download(BLOB.offer), order
    assert not any(download.add(PIECES[index], 0) for index in others * 2)
    assert download.poll(100).pieces == [last]
    assert download.add(PIECES[last], 100) == BLOB.content


def test_after_a_wrong_piece_all_are_asked_for_again():
    download = Download(BLOB.offer)
    with pytest.raises(MessageError):
        for piece in (Piece(BLOB.offer.digest, 0, b"wrong"), *PIECES[1:]):
            download.add(piece, 0)
    assert download.poll(100).pieces == [0, 1, 2]
    assert [download.add(piece, 100) for piece in PIECES] == [None, None, BLOB.content]
