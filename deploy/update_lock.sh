#!/usr/bin/env bash
# Writes the lock files from pyproject.toml, with uv. Versions that are locked stay as they are where they can.
# Arguments go to uv: --upgrade for the newest of everything, or --upgrade-package NAME for one.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"
scratch=$(mktemp -d)
trap 'rm -rf -- "$scratch"' EXIT

# One version of each package serves every Python and processor, so the set that CI tests is the set on any box.
compile() {
    "${UV:-uv}" pip compile --quiet --universal --fork-strategy fewest --python-version 3.11 \
        --generate-hashes --no-header --no-annotate "$@"
}

# An editable install needs `editables` beside the build backend.
python3 -c 'import tomllib; print(*tomllib.load(open("../pyproject.toml", "rb"))["build-system"]["requires"], "editables", sep="\n")' \
    >"$scratch/build.in"

# Everything is resolved together first, so that the files agree with each other.
grep -shv '^-r' requirements*.lock >"$scratch/all.txt" || true
compile ../pyproject.toml "$scratch/build.in" --extra test --extra lint -o "$scratch/all.txt" "$@"

# Writes the file $1. It takes in the files named in $2, and adds whatever else the other arguments need.
write() {
    local name=$1 included=$2 file package left_out=()
    shift 2
    {
        echo "# Written by update_lock.sh. Don't edit it."
        for file in $included; do
            echo "-r $file"
            for package in $(grep -o '^[a-z0-9][^=]*' "$file"); do left_out+=(--no-emit-package "$package"); done
        done
    } >"$scratch/$name"
    compile "$@" --constraints "$scratch/all.txt" "${left_out[@]}" -o "$scratch/pins.$name"
    cat "$scratch/$name" "$scratch/pins.$name" >"$name"
}

write requirements.lock "" ../pyproject.toml
write requirements-build.lock "" "$scratch/build.in"
write requirements-lsl.lock requirements.lock ../pyproject.toml --extra lsl
write requirements-tables.lock requirements.lock ../pyproject.toml --extra tables
write requirements-test.lock "requirements.lock requirements-build.lock requirements-lsl.lock requirements-tables.lock" \
    ../pyproject.toml --extra test --extra lint
