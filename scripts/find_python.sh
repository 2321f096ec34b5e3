#!/bin/sh
# find_python.sh [PYTHON]: print an interpreter that Halolith runs on, or say what is needed.
# One that is named may be newer than any that has been tried.
suits='
import platform, sys, sysconfig
import ensurepip
newest = 13 if (sys.platform, platform.machine()) == ("darwin", "x86_64") else 14
fits = (3, 11) <= sys.version_info[:2] <= (3, 99 if sys.argv[1] else newest)
sys.exit(not fits or bool(sysconfig.get_config_var("Py_GIL_DISABLED")))
'
[ $# -gt 0 ] && named=$1 || set -- python3 python3.14 python3.13 python3.12 python3.11 python
for python; do
    if "$python" -c "$suits" "${named:-}" 2> /dev/null; then
        echo "$python"
        exit
    fi
done
cat >&2 << EOF
Halolith needs Python 3.11 to 3.14 (to 3.13 on an Intel Mac), with venv and not free-threaded. None of these is one: $*
Install one (Debian and Ubuntu have venv in python3-venv), or name it: make PYTHON=/path/to/python3
EOF
exit 1
