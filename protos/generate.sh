#!/bin/sh
# Generates the Python code for the .proto files into the folder given. Run by `make protos`.
set -eu
out=$(realpath "$1")
cd "$(dirname "$0")"

# The generator is older than the libraries in use, so it has an environment of its own.
venv=${XDG_CACHE_HOME:-$HOME/.cache}/paracal-protoc-$(cksum <generator.txt | cut -d ' ' -f 1)
if ! [ -e "$venv/installed" ] || ! [ -x "$venv/bin/python" ]; then
    "${PYTHON:-python3}" -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement generator.txt
    touch "$venv/installed"
fi

# The plugins that write the type stubs are found on the PATH, with the other development tools.
protoc() { "$venv/bin/python" -m grpc_tools.protoc -I . "$@"; }

protoc --python_out="$out" --mypy_out=quiet:"$out" paracal_api/v1/*.proto
# The agent's stub and servicer are built from its descriptor, so only the center needs these.
protoc --grpc_python_out="$out" --mypy_grpc_out=quiet:"$out" paracal_api/v1/center.proto
