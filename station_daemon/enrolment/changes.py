"""Changes to a system's files that are planned first, and then made all together or not at all."""

import fcntl
import os
import signal
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from station_daemon.basics.config import load_text, read_text
from station_daemon.basics.errors import JobError
from station_daemon.runtime.privacy import private_mode
from station_daemon.runtime.storage import open_folder, sync_folder

Owner = tuple[int, int]  # user and group ids
_Config = TypeVar("_Config")


class _PlannedFile(NamedTuple):
    text: str  # for a link, what it points to
    mode: int | None  # None for a link
    owner: Owner | None = None


class Changes:
    """Paths are those of the installed system, and are taken under `root`.

    Files are put in place in the order of their planning. Plan them so that running the command again completes
    what a power cut interrupted.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self.report: list[str] = []  # a line for each file
        self._files: dict[Path, _PlannedFile] = {}
        self._private_folders: list[Path] = []
        self._exposed: list[Path] = []

    @property
    def is_staged(self) -> bool:
        return self.root != Path("/")

    def path(self, path: Path) -> Path:
        return path if path.is_relative_to(self.root) else self.root / path.relative_to("/")

    def exists(self, path: Path) -> bool:
        target = self.path(path)
        with suppress(FileNotFoundError, NotADirectoryError):
            return target in self._files or bool(target.lstat())
        return False

    def read(self, path: Path) -> str:
        """The file's text once the changes are made. Empty if there is none."""
        target = self.path(path)
        if target in self._files:
            return self._files[target].text
        return read_text(target) if target.is_file() else ""

    def load(self, path: Path, kind: type[_Config]) -> _Config:
        return load_text(self.read(path), self.path(path), kind)

    def is_planned(self, path: Path) -> bool:
        return self.path(path) in self._files

    def write(self, path: Path, text: str, mode: int = 0o644, owner: Owner | None = None) -> None:
        """A file that exists keeps its own mode and owner."""
        target = self.path(path)
        if target in self._files:
            self._files[target] = self._files[target]._replace(text=text)
        elif not target.is_file():
            self._files[target] = _PlannedFile(text, mode, owner)
            self.report.append(f"wrote     {target}")
        elif self.read(path) == text:
            self.report.append(f"unchanged {target}")
        else:
            old = target.stat()
            self._files[target] = _PlannedFile(text, stat.S_IMODE(old.st_mode), (old.st_uid, old.st_gid))
            self.report.append(f"changed   {target}")

    def offer(self, path: Path, text: str, replace: bool, advice: str) -> None:
        """Write a file, unless it exists with another text that the user may have given it."""
        if replace or not self.exists(path) or self.read(path) == text:
            self.write(path, text)
        else:
            self.report.append(f"kept      {self.path(path)}: {advice}")

    def link(self, path: Path, target: str) -> None:
        if not self.exists(path):
            self._files[self.path(path)] = _PlannedFile(target, None)
            self.report.append(f"linked    {self.path(path)}")

    def private_folder(self, path: Path) -> None:
        self._private_folders.append(self.path(path))
        self.keep_private(path)

    def keep_private(self, path: Path) -> None:
        """Close a file or folder that is planned or exists, if every user could read it."""
        target = self.path(path)
        if (planned := self._files.get(target)) and planned.mode:
            self._files[target] = planned._replace(mode=private_mode(planned.mode))
        is_there = target.exists() and target.resolve().is_relative_to(self.root)
        if is_there and private_mode(mode := target.stat().st_mode) != mode and target not in self._exposed:
            self._exposed.append(target)
            self.report.append(f"closed    {target}: every user could read it")

    def apply(self, then: Callable[[], object] = lambda: None) -> None:
        """Make the changes and call `then`. If either fails or is interrupted, every file is put back."""
        with _interruptible(), ExitStack() as tidy, ExitStack() as undo:
            for folder in self._private_folders:
                _make_folder(folder, 0o700, undo)
            targets = {self._behind_link(target): file for target, file in self._files.items()}
            for target, file in targets.items():
                _make_folder(target.parent, 0o755, undo)
                undo.callback(_beside(target, "new").unlink, missing_ok=True)
                _create(_beside(target, "new"), file)
            for target in targets:
                _replace(target, undo, tidy)
            for target in self._exposed:
                undo.callback(target.chmod, mode := stat.S_IMODE(target.stat().st_mode))
                target.chmod(private_mode(mode))
            then()
            undo.pop_all()

    def _behind_link(self, target: Path) -> Path:
        """A link to a file is written through. Any other, such as a masked unit's to /dev/null, is replaced."""
        real = target.resolve()
        return real if real.is_file() and real.is_relative_to(self.root) else target


def _beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name}.sferic-{suffix}")


def _make_folder(folder: Path, mode: int, undo: ExitStack) -> None:
    """Whatever the umask, since each service runs as a user of its own."""
    if not folder.is_dir():
        _make_folder(folder.parent, 0o755, undo)
        folder.mkdir(mode)
        undo.callback(folder.rmdir)
        folder.chmod(mode)


def _create(path: Path, file: _PlannedFile) -> None:
    path.unlink(missing_ok=True)  # left by a power cut
    if file.mode is None:
        path.symlink_to(file.text)
        return
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as stream:
        stream.write(file.text.encode())
        stream.flush()
        if file.owner and os.geteuid() == 0:
            os.fchown(stream.fileno(), *file.owner)
        os.fchmod(stream.fileno(), file.mode)
        os.fsync(stream.fileno())


def _replace(target: Path, undo: ExitStack, tidy: ExitStack) -> None:
    """The old file is kept under a second name, so that putting it back needs no room on the disk."""
    old = _beside(target, "old")
    old.unlink(missing_ok=True)
    if os.path.lexists(target):
        os.link(target, old, follow_symlinks=False)
        tidy.callback(old.unlink, missing_ok=True)
        undo.callback(os.replace, old, target)
    else:
        undo.callback(target.unlink, missing_ok=True)
    os.replace(_beside(target, "new"), target)
    sync_folder(target.parent)


@contextmanager
def _interruptible() -> Iterator[None]:
    """A dropped ssh connection or a plain `kill` then unwinds as Ctrl-C does."""
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        yield


@contextmanager
def changing(root: Path) -> Iterator[Changes]:
    """Holds a lock, so that two commands at once cannot lose each other's logins."""
    root = root.resolve()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with open_folder(root) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield Changes(root)
    except PermissionError as error:
        raise JobError(f"no permission for {error.filename}: run this with sudo, or stage it with --root") from None
