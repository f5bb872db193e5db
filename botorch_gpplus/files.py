"""Writing a file so that a crash leaves either the old content or the new."""

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from functools import partial
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file that `path` leads to, through any links, and keep its permissions."""
    with staged(path, content):
        pass


@contextlib.contextmanager
def staged(path: Path, content: bytes) -> Iterator[None]:
    """Write a draft before the block, and put it in place after the block, unless that raises."""
    if path.exists() and not (path.is_file() or path.is_dir()):  # a pipe or a device must stay
        yield
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        try:
            _write_draft(draft, path, content)
        except OSError as error:  # the draft's name would mean nothing to the user
            raise OSError(error.errno, error.strerror, str(path)) from None
        yield
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def remove_drafts(path: Path) -> None:
    """Delete what killed writers of `path` have left. No other writer may be at work."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            draft.unlink()


def _write_draft(draft: Path, path: Path, content: bytes) -> None:
    is_new = not path.exists()
    if not is_new:
        os.close(os.open(path, os.O_WRONLY))  # renaming would replace a read-only file too
    with open(draft, "xb", opener=partial(os.open, mode=0o666 if is_new else 0o600)) as file:
        if not is_new:
            _copy_permissions(path, draft)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _copy_permissions(source: Path, target: Path) -> None:
    """As far as they can be: only root may give a file away, and some disks have no modes."""
    status = source.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(target, owner, group)
    with contextlib.suppress(OSError):
        shutil.copystat(source, target)


def _sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut. Windows can't open a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
