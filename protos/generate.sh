#!/bin/sh
# Generates the Python code for the .proto files into the folder given. Run by `make protos`.
set -eu
out=$(realpath "$1")
cd "$(dirname "$0")"
python -m grpc_tools.protoc -I . --python_out="$out" --mypy_out=quiet:"$out" paracal_api/v1/*.proto
# The agent's stub and servicer are built from its descriptor, so only the center needs these.
python -m grpc_tools.protoc -I . --grpc_python_out="$out" --mypy_grpc_out=quiet:"$out" \
    paracal_api/v1/center.proto
