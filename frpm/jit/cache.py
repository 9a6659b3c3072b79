"""Keep compiled loops on disk, and never load one that is stale or damaged.

Numba's own cache watches only the file that defines a loop. But machine code also holds the
constants and the functions that the loop takes from other files, and pip leaves the cache in place
when it upgrades a package. So each entry here starts with a digest of its own bytes and of every
source file that the loop's module imports, directly or not. An entry whose digest does not match
is compiled again.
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

_ROOT = Path(__file__).parents[2]
# "import frpm.a.b", or "from frpm.a import b, c", where b and c may be modules too.
_IMPORT = re.compile(r"^(?:from|import) (frpm[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_DIGEST_SIZE = hashlib.sha256().digest_size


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


def source_digest(file: Path) -> bytes:
    """The digest of a source file and of all that it imports from frpm."""
    digests: dict[Path, bytes] = {}
    pending = [file]
    while pending:
        if (current := pending.pop()) not in digests:
            digests[current], imported = _read(current)
            pending += imported
    return hashlib.sha256(b"".join(digests.values())).digest()


class _CheckedFiles:
    """One file for each signature of a loop: a digest, then the pickled machine code."""

    def __init__(self, folder: str, name: str, sources: bytes) -> None:
        self._folder, self._name, self._sources = Path(folder), name, sources

    def _path(self, key: tuple[object, ...]) -> Path:
        # Numba's key starts with the signature and the processor. New source reuses the file.
        target = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:12]
        return self._folder / f"{self._name}.{target}.nbc"

    def _digest(self, key: tuple[object, ...], payload: bytes) -> bytes:
        versions = f"{numba.__version__} {numpy.__version__} {key!r}".encode()
        return hashlib.sha256(self._sources + versions + payload).digest()

    def load(self, key: tuple[object, ...]) -> object:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
            if digest == self._digest(key, payload):
                return pickle.loads(payload)
        return None

    def save(self, key: tuple[object, ...], compiled: object) -> None:
        path, payload = self._path(key), dumps(compiled)
        temporary = path.with_suffix(f".{secrets.token_hex(8)}.part")
        try:
            temporary.write_bytes(self._digest(key, payload) + payload)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


class CheckedCache(FunctionCache):
    """Numba's cache of one function, in Numba's choice of folder, with the files above."""

    def __init__(self, function: Callable[..., object], allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates
        file = Path(function.__code__.co_filename)
        name = f"{file.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _CheckedFiles(self.cache_path, name, source_digest(file))

    def load_overload(self, signature: object, context: object) -> object:
        if self._allocates:
            return super().load_overload(signature, context)
        # Numba would first import all of its compiler, of which only its allocator is ever called.
        return self._load_overload(signature, context)

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):  # a full disk costs only the time to compile again
            super().save_overload(signature, compiled)
