# Sourced by the other shell scripts. `prepare FILE` makes a virtual environment that holds the
# pinned requirements of that file and this checkout, and puts it first on the PATH.
# TORCHCKY_VENV names another place for it, and PYTHON another interpreter.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${TORCHCKY_VENV:-$root/.venv}

prepare() {
    local stamp="$venv/installed-$1" wanted
    wanted=$(echo "$root" && cat "$root"/requirements/*.txt "$root/pyproject.toml")
    if [ ! -f "$stamp" ] || [ "$(cat "$stamp")" != "$wanted" ]; then
        echo "Installing into $venv; this happens once." >&2
        [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
        "$venv/bin/python" -m pip install --quiet --requirement "$root/requirements/$1" \
            --editable "$root" >&2 </dev/null
        "$venv/bin/python" -m compileall -q "$root/torchcky" >&2
        echo "$wanted" >"$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
