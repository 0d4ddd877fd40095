#!/bin/sh
# Find Python 3.12 or newer, and hand the set-up of .venv to it. Arguments go to make_venv.py.
set -eu
case $0 in */*) cd "${0%/*}/.." ;; *) cd .. ;; esac

recent='import sys; assert sys.version_info >= (3, 12)'
complete="$recent; import ensurepip, os, sysconfig; os.stat(sysconfig.get_path('include') + '/Python.h')"

# Print the first of the interpreters $2... that runs the code $1. Each is run, not just looked
# up, because a pyenv shim exists even for a version that is not active.
first_to_run() {
    code=$1
    shift
    for candidate; do
        if "$candidate" -I -c "$code" >/dev/null 2>&1; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Print the best interpreter. An incomplete one still serves to say what it lacks.
find_python() {
    if [ -n "${PYTHON:-}" ]; then
        set -- "$PYTHON"
    else
        set -- python3.12 python3.13 python3.14 python3 python \
            "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python3 \
            "${HOME:-}"/.local/share/uv/python/cpython-3.*/bin/python3
    fi
    first_to_run "$recent" .venv/bin/python ||
        first_to_run "$complete" "$@" ||
        first_to_run "$recent" "$@"
}

if ! python=$(find_python); then
    echo "pdeopt needs Python 3.12 or newer, and found none${PYTHON:+ at $PYTHON}.
Install one (your distribution's package, \`pyenv install 3.12\` or \`uv python install 3.12\`),
or name one: make demo PYTHON=/path/to/python3.12" >&2
    exit 1
fi
exec "$python" scripts/make_venv.py "$@"
