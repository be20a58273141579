"""Shared memory, locks and claimed names, as their callers rely on them."""

from contextlib import closing
from pathlib import Path

import pytest

from rtctl.system import locks
from rtctl.system.names import claim_name, connect_to, holder_of, is_claimed
from rtctl.system.shared_memory import SharedFile, list_shared, shared_path


def test_shared_memory_is_private_and_stays_readable_once_removed(shm):
    with closing(SharedFile.create(shared_path("a.ring"), 16)) as file:
        file.write_at(8, b"content")
        assert Path(file.path).stat().st_mode & 0o777 == 0o600
        assert list_shared(".ring") == [file.path]
        file.remove()
        assert file.is_removed
        assert file.map(writable=False)[8:15] == b"content"


def test_a_link_in_place_of_shared_memory_is_refused(shm, tmp_path):
    (tmp_path / "other").touch()
    link = Path(shared_path("a.ring"))
    link.symlink_to(tmp_path / "other")
    with pytest.raises(OSError):
        SharedFile.open(link, writable=True)


def test_a_file_that_is_created_locked_is_in_use_until_it_is_closed(shm):
    path = Path(shared_path("a.ticket"))
    assert locks.lock_is_held(path) is None
    with closing(SharedFile.create_locked(str(path), b"content")):
        assert list(shm.iterdir()) == [path]
        assert locks.in_use(path)
    assert locks.lock_is_held(path) is False


def test_a_name_has_one_holder_who_can_be_reached_until_it_lets_go(tmp_path):
    name = str(tmp_path)
    with claim_name(name) as claim:
        assert claim_name(name) is None
        with connect_to(name, 1.0) as client, claim.accept() as server:
            client.send_bytes(b"hello")
            assert server.recv_bytes() == b"hello"
        assert holder_of(name, 1.0).other_user is None
        assert is_claimed(name)
    assert not is_claimed(name)
