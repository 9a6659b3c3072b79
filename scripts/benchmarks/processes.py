"""Run frpm or a peer in a process of its own, on one thread."""

import json
import os
import shutil
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[1]
ROOT = SCRIPTS.parent
# Their pins conflict, so each has its own environment. The drivers are tuned for these versions.
PEERS = {
    "casadi": "casadi==3.8.2",
    "yapss": "yapss==0.2.3",
    "asset": "asset-asrl==0.5.1",
    "heyoka": "heyoka==7.13.2",
}
RELEASE = "c48d0c7"  # the commit of the earlier frpm that some cases are compared with
THREAD_LIMITS = ("OMP", "MKL", "OPENBLAS", "NUMBA")
MAX_SECONDS = 900


class Failure(Exception):
    """Something could not be measured."""


def note(text):
    print(text, file=sys.stderr, flush=True)


def execute(command, **variables):
    """Return a command's output and its wall time."""
    ignored = "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"  # an installed package has its bytecode
    environment = {name: value for name, value in os.environ.items() if name not in ignored}
    environment |= {f"{name}_NUM_THREADS": "1" for name in THREAD_LIMITS}
    environment |= {"VECLIB_MAXIMUM_THREADS": "1", **variables}
    start = time.perf_counter()
    try:
        done = subprocess.run(
            [str(word) for word in command],
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=MAX_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise Failure(f"no answer in {MAX_SECONDS} s") from None
    except OSError as error:
        raise Failure(str(error)) from None
    if done.returncode:
        last_line = done.stderr.strip().rpartition("\n")[2]
        raise Failure(f"exit status {done.returncode}: {last_line}")
    return done.stdout, time.perf_counter() - start


def _result(command, **variables):
    """The last JSON object that a command prints, among its solver's own output."""
    output, seconds = execute(command, **variables)
    start = f"\n{output}".rfind("\n{")
    try:
        return {**json.JSONDecoder().raw_decode(output, max(start, 0))[0], "process_s": seconds}
    except ValueError:
        raise Failure("it printed no result") from None


@cache
def _installation(peer):
    """The peer's interpreter, and why it is of no use if it is not."""
    folder = ROOT / ".venv-peers" / peer
    python, stamp = folder / "bin" / "python", folder / "recipe"
    if not (python.exists() and stamp.exists() and stamp.read_text() == PEERS[peer]):
        note(f"Installing {PEERS[peer]} in {folder}")
        try:
            execute([sys.executable, "-m", "venv", "--clear", folder])
            execute(
                [
                    python,
                    "-m",
                    "pip",
                    "install",
                    "--disable-pip-version-check",
                    PEERS[peer],
                    "scipy",
                ]
            )
        except Failure as failure:
            return python, f"could not be installed ({failure})"
        stamp.write_text(PEERS[peer])
    return python, None


def run_peer(peer, driver, *arguments):
    python, fault = _installation(peer)
    if fault:
        raise Failure(fault)
    return _result([python, SCRIPTS / "peers" / driver, *arguments], PYTHONPATH=str(SCRIPTS))


@cache
def _release():
    """A folder with the earlier frpm, from the repository's history."""
    folder = ROOT / ".venv-peers" / RELEASE
    if not (folder / "frpm").exists():
        folder.mkdir(parents=True, exist_ok=True)
        execute(["git", "-C", ROOT, "archive", "-o", folder / "frpm.zip", RELEASE, "frpm"])
        shutil.unpack_archive(folder / "frpm.zip", folder)
    return folder


def run_python(*arguments, release=False, **variables):
    """Run this interpreter with the checkout's frpm, or with the earlier `release`."""
    path = os.pathsep.join(map(str, (_release() if release else ROOT, SCRIPTS)))
    return _result([sys.executable, "-P", *arguments], PYTHONPATH=path, **variables)


def probe(name, release=False, **arguments):
    return run_python("-m", "benchmarks.probes", name, json.dumps(arguments), release=release)
