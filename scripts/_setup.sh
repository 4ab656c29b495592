# Sourced by the other scripts. Makes or refreshes .venv with the extras in $extras, and sets $root and $venv.
# Everything it prints goes to stderr.
root=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/.venv

find_python() {
    for candidate in "${PYTHON:-}" python3 python3.14 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "sdr-sense needs Python 3.11 or newer. Install it, or name it with PYTHON=/path/to/python." >&2
    return 1
}

set_up() {
    # The stamp changes with the dependencies, and when the checkout moves.
    wanted=$({ echo "$root"; cat "$root/pyproject.toml"; } | cksum)
    stamp=$venv/installed-$(echo "${extras:-base}" | tr , -)
    if [ ! -x "$venv/bin/python" ] || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing sdr-sense into $venv. This happens once."
        if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
            python=$(find_python)
            if ! "$python" -m venv --clear "$venv"; then
                echo "Python could not make a virtual environment. On Debian or Ubuntu: apt install python3-venv"
                exit 1
            fi
        fi
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e "$root${extras:+[$extras]}"
        echo "$wanted" >"$stamp"
    fi
}

set_up >&2 </dev/null
