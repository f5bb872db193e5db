"""Files are replaced whole or not at all."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from botorch_gpplus.files import remove_drafts, staged, write_atomically


def test_a_link_the_mode_and_the_owner_stay(tmp_path):
    (path := tmp_path / "a").write_text("old")
    (link := tmp_path / "link").symlink_to("a")
    path.chmod(0o604)
    if os.getuid() == 0:
        os.chown(path, 12, 34)
    before = path.stat()
    write_atomically(link, b"new")
    assert link.is_symlink() and path.read_text() == "new"
    for name in ("st_mode", "st_uid", "st_gid"):
        assert getattr(path.stat(), name) == getattr(before, name)


def test_a_block_that_raises_leaves_the_old_file_and_no_draft(tmp_path):
    (path := tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), staged(path, b"new"):
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_threads_do_not_mix_their_content(tmp_path):
    contents = [bytes([letter]) * 100_000 for letter in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda content: write_atomically(tmp_path / "a", content), contents))
    assert (tmp_path / "a").read_bytes() in contents


def test_only_drafts_are_removed(tmp_path):
    for name in (".a[1].0123abcd.partial", ".a[1].b.0123abcd.partial"):
        (tmp_path / name).touch()
    remove_drafts(tmp_path / "a[1]")
    assert [path.name for path in tmp_path.iterdir()] == [".a[1].b.0123abcd.partial"]
