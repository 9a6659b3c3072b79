"""Keep machine code on disk, and never load any that is stale or damaged.

Each file starts with a digest of its own bytes and of all that they were compiled from. One whose
digest does not match is compiled again. A file appears whole or not at all.

Numba's own cache watches only the file that defines a loop. But machine code also holds the
constants and the functions that the loop takes from other files, and pip leaves the cache in place
when it upgrades a package. So a loop's digest covers every source file that its module imports,
directly or not. That of a model's kernel covers its graph.
"""

import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
import numpy
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from frpm.jit.first_run import start_helper

_ROOT = Path(__file__).parents[2]
# "import frpm.a.b", or "from frpm.a import b, c", where b and c may be modules too.
_IMPORT = re.compile(r"^(?:from|import) (frpm[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_DIGEST_SIZE = hashlib.sha256().digest_size
MAX_KERNELS = 500  # of some 30 kB each: those that were used last are kept


def _source_file(module: str) -> Path | None:
    path = _ROOT.joinpath(*module.split("."))
    return next((p for p in (path / "__init__.py", path.with_suffix(".py")) if p.is_file()), None)


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """The digest of a source file, and the files of frpm that it imports at its top level."""
    text = file.read_text(encoding="utf-8")
    modules = []
    for module, names in _IMPORT.findall(text):
        modules += [module, *(f"{module}.{name}" for name in re.findall(r"\b[a-z_]\w*", names))]
    return hashlib.sha256(text.encode()).digest(), list(filter(None, map(_source_file, modules)))


@cache
def source_digest(file: Path) -> bytes:
    """The digest of a source file and of all that it imports from frpm."""
    digests: dict[Path, bytes] = {}
    pending = [file]
    while pending:
        if (current := pending.pop()) not in digests:
            digests[current], imported = _read(current)
            pending += imported
    return hashlib.sha256(b"".join(digests.values())).digest()


def _load(path: Path, origin: bytes) -> bytes | None:
    """What `_save` wrote, if it is whole and was compiled from the same `origin`."""
    with suppress(OSError):
        content = path.read_bytes()
        digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        if digest == hashlib.sha256(origin + payload).digest():
            return payload
    return None


def _save(path: Path, origin: bytes, payload: bytes) -> None:
    temporary = path.with_suffix(f".{secrets.token_hex(8)}.part")
    try:
        temporary.write_bytes(hashlib.sha256(origin + payload).digest() + payload)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


class _LoopFiles:
    """One file for each signature of a loop, with its pickled machine code."""

    def __init__(self, folder: str, name: str, sources: bytes) -> None:
        self._folder, self._name, self._sources = Path(folder), name, sources

    def _place(self, key: tuple[object, ...]) -> tuple[Path, bytes]:
        # Numba's key starts with the signature and the processor. New source reuses the file.
        target = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:12]
        versions = f"{numba.__version__} {numpy.__version__} {key!r}".encode()
        return self._folder / f"{self._name}.{target}.nbc", self._sources + versions

    def load(self, key: tuple[object, ...]) -> object:
        return (payload := _load(*self._place(key))) and pickle.loads(payload)

    def save(self, key: tuple[object, ...], compiled: object) -> None:
        _save(*self._place(key), dumps(compiled))


class CheckedCache(FunctionCache):
    """Numba's cache of one function, in Numba's choice of folder, with the files above."""

    def __init__(self, function: Callable[..., object], allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates
        file = Path(function.__code__.co_filename)
        name = f"{file.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _LoopFiles(self.cache_path, name, source_digest(file))

    def load_overload(self, signature: object, context: object) -> object:
        if self._allocates:
            return super().load_overload(signature, context)
        # Numba would first import all of its compiler, of which only its allocator is ever called.
        if (found := self._load_overload(signature, context)) is None:
            start_helper()
        return found

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):  # a full disk costs only the time to compile again
            super().save_overload(signature, compiled)


class KernelFiles:
    """The object code of models' kernels, beside that of the loops.

    Each user has a folder that no other can read or write, as a kernel shows a model's equations.
    Where there is no such folder, nothing is kept.
    """

    def __init__(self) -> None:
        self._folder: Path | None = None
        user = os.getuid() if hasattr(os, "getuid") else 0
        with suppress(RuntimeError, OSError):
            folder = Path(FunctionCache(source_digest.__wrapped__).cache_path, f"kernels-{user}")
            folder.mkdir(mode=0o700, exist_ok=True)
            if folder.lstat().st_uid == user:
                self._folder = folder

    def _place(self, key: str) -> tuple[Path, bytes]:
        assert self._folder is not None
        origin = hashlib.sha256(f"{numba.__version__} {key}".encode()).digest()
        return self._folder / f"{origin.hex()[:32]}.o", origin

    def load(self, key: str) -> bytes | None:
        if self._folder is None:
            return None
        path, origin = self._place(key)
        with suppress(OSError):
            os.utime(path)
        return _load(path, origin)

    def save(self, key: str, code: bytes) -> None:
        if self._folder is None:
            return
        with suppress(OSError):  # a full disk, or another process that is tidying up too
            _save(*self._place(key), code)
            if len(os.listdir(self._folder)) > MAX_KERNELS:
                by_age = sorted(self._folder.iterdir(), key=os.path.getmtime)
                for path in by_age[: MAX_KERNELS // 5]:
                    path.unlink()
