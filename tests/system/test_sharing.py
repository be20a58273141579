"""Shared memory, locks and claimed names, as their callers rely on them."""

import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from rtctl.system import locks
from rtctl.system.names import claim_name, connect_to, holder_of, is_claimed, listen_on
from rtctl.system.shared_memory import SharedFile, list_shared, shared_path
from tests.processes import IS_WINDOWS, PYTHON
from tests.support import PATIENCE, eventually


def test_shared_memory_is_private_and_stays_readable_once_removed(shm):
    with closing(SharedFile.create(shared_path("a.ring"), 16)) as file:
        file.write_at(8, b"content")
        assert IS_WINDOWS or Path(file.path).stat().st_mode & 0o777 == 0o600
        assert list_shared(".ring") == [file.path]
        file.remove()
        assert file.is_removed
        assert file.map(writable=False)[8:15] == b"content"


@pytest.mark.linux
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
        assert list(shm.glob("rtctl-*")) == [path]
        assert locks.in_use(path)
    assert locks.lock_is_held(path) is False


def test_a_lock_ends_with_its_killed_holder(shm):
    script = (
        "from rtctl.system.shared_memory import *\n"
        "file = SharedFile.create_locked(shared_path('a.ring'), b'rows')\n"
        "print(flush=True); input()"
    )
    path = Path(shared_path("a.ring"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([PYTHON, "-c", script], **pipes) as holder:
        holder.stdout.readline()
        assert locks.in_use(path)
        holder.kill()
    eventually(lambda: not locks.in_use(path))
    with closing(SharedFile.open(path, writable=False)) as file:
        assert file.read_at(0, 100) == b"rows"


def test_a_name_has_one_holder_until_it_lets_go(tmp_path):
    name = str(tmp_path)
    with claim_name(name):
        assert claim_name(name) is None
        for _ in range(3):
            assert holder_of(name, 1.0) == (os.getpid(), True)
        assert is_claimed(name)
    assert not is_claimed(name)


def test_a_listener_serves_one_client_after_another_and_sees_each_leave(tmp_path):
    name = str(tmp_path)
    with listen_on(name) as listener:
        for message in (b"hello", bytes(200_000)):
            client = connect_to(name, 1.0)
            with listener.accept() as server, ThreadPoolExecutor(1) as thread:
                assert not server.poll(0)
                sending = thread.submit(client.send_bytes, message)
                assert server.recv_bytes() == message
                sending.result()
                client.close()
                assert server.poll(PATIENCE)
        with ThreadPoolExecutor(1) as thread:
            waiting = thread.submit(listener.accept)
            listener.stop()
            assert isinstance(waiting.exception(PATIENCE), OSError)
    with pytest.raises(OSError):
        connect_to(name, 0.1)


@pytest.mark.windows
@pytest.mark.parametrize(("is_locked", "is_kept"), [(False, False), (True, True)])
def test_memory_from_before_the_last_restart_is_not_trusted(shm, is_locked, is_kept):
    path = shared_path("a.ring")
    with closing(SharedFile.create(path, 16)) as file:
        if is_locked:
            locks.take_lock(file)
        ten_years_ago = time.time() - 3e8
        os.utime(path, (ten_years_ago, ten_years_ago))
        with suppress(FileNotFoundError):
            SharedFile.open(path, writable=False).close()
        assert list_shared(".ring") == [path] * is_kept
