"""A laptop with no torch, whose system is `PLAYED_SYSTEM`: darwin or win32.

Libraries pick their compiled parts by the system, so only Halolith's own modules are told its name, and refused what it
lacks. Each process notes its module in `PLAYED_LOG`.
"""

import builtins
import os
import resource
import signal
import socket
import subprocess
import sys
import types

SYSTEM = os.environ["PLAYED_SYSTEM"]
_NOT_ON_MACOS = {"os": ["sched_getaffinity", "fork"]}  # it has fork, but a child dies in the system's libraries
_NOT_ON_WINDOWS = {
    "os": [
        "sched_getaffinity",
        "fork",
        "register_at_fork",
        "getuid",
        "geteuid",
        "killpg",
        "setsid",
        "sysconf",
        "wait4",
    ],
    "signal": ["SIGKILL", "SIGALRM", "SIGPROF", "SIGHUP", "SIGCHLD", "SIGPIPE", "alarm", "setitimer"],
    "socket": ["AF_UNIX", "send_fds", "recv_fds"],
}
_ABSENT = _NOT_ON_WINDOWS if SYSTEM == "win32" else _NOT_ON_MACOS


def _as_there(module, **changed):
    def attribute(name):
        if name in _ABSENT.get(module.__name__, ()):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return getattr(module, name)

    played = types.ModuleType(module.__name__)
    vars(played).update(changed, __getattr__=attribute)
    return played


def _setrlimit(limit, values):
    if limit == resource.RLIMIT_DATA:
        raise ValueError("current limit exceeds maximum limit")
    resource.setrlimit(limit, values)


class _WindowsProcess(subprocess.Popen):
    def __init__(self, *arguments, creationflags=0, **keywords):
        assert not keywords.keys() & {"start_new_session", "pass_fds", "preexec_fn", "process_group"}
        super().__init__(*arguments, **keywords)


_PLAYED = {one.__name__: _as_there(one) for one in (os, signal, socket)} | {"sys": _as_there(sys, platform=SYSTEM)}
if SYSTEM == "win32":
    _FLAGS = {"CREATE_NEW_PROCESS_GROUP": 0x200, "CREATE_NO_WINDOW": 0x8000000}
    _PLAYED |= {"subprocess": _as_there(subprocess, Popen=_WindowsProcess, **_FLAGS)}
    _PLAYED |= dict.fromkeys(["resource", "fcntl", "pwd", "grp", "termios"])
else:
    _PLAYED["resource"] = _as_there(resource, setrlimit=_setrlimit)


def _import(name, globals=None, locals=None, fromlist=(), level=0, real=builtins.__import__):
    if name in _PLAYED and ((globals or {}).get("__package__") or "").startswith("halolith"):
        if _PLAYED[name] is None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return _PLAYED[name]
    return real(name, globals, locals, fromlist, level)


builtins.__import__ = _import
sys.modules["torch"] = None
with open(os.environ["PLAYED_LOG"], "a") as log:  # noqa: PTH123
    print(*sys.orig_argv[1:], file=log)
