"""Hold BLAS to one thread: at the sizes of a segment, a second thread slows LAPACK down."""

from typing import TYPE_CHECKING

from frpm.forks import cached_property, fork_safe_lock

if TYPE_CHECKING:
    from threadpoolctl import LibController


class SingleThreaded:
    """A context in which numerical libraries run on one thread.

    It covers the libraries that are loaded when it is first entered: those of the kind `user_api`,
    such as "blas", or all of them for None. The limit applies to the whole process, so it is lifted
    only when the last of several threads leaves the context.
    """

    def __init__(self, user_api: str | None) -> None:
        self._user_api, self._lock, self._holders = user_api, fork_safe_lock(), 0

    @cached_property
    def _libraries(self) -> list["LibController"]:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
        from threadpoolctl import ThreadpoolController

        loaded = ThreadpoolController().lib_controllers
        return [library for library in loaded if self._user_api in (None, library.user_api)]

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                counts = ((library, library.num_threads) for library in self._libraries)
                self._limited = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._limited:
                    library.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            for library, count in self._limited if self._holders == 0 else ():
                library.set_num_threads(count)


_BLAS = SingleThreaded("blas")


def single_threaded_blas() -> SingleThreaded:
    """The context in which BLAS and LAPACK run on one thread. It may be nested."""
    return _BLAS
