#!/usr/bin/env bash
# Builds manylinux wheels for x86-64 and 64-bit ARM into FOLDER, on Debian with cross compilers.
# Usage: build.sh FOLDER, where `python` has the extra `wheels`.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
folder=${1:?usage: build.sh FOLDER}
declare -A architectures=([x86_64]=amd64 [aarch64]=arm64)

fail() {
    printf 'wheels: %s\n' "$1" >&2
    exit 1
}

need() {
    command -v "$1" >/dev/null || fail "$1 is missing; install $2"
}

# The extensions are optional, so setuptools makes a wheel even if one of them does not compile.
check_extensions() {
    local listing stub
    listing=$(python -m zipfile --list "$1" | cut -d ' ' -f 1)
    for stub in $(grep '\.pyi$' <<<"$listing"); do
        grep -qxF "${stub%.pyi}.abi3.so" <<<"$listing" || fail "${stub%.pyi} did not compile"
    done
}

# From the sdist, so that nothing compiled earlier gets in, and with the oldest Python's headers.
build_for() {
    local machine=$1 own=$work/$1
    mkdir -p "$own/source"
    tar --extract --strip-components=1 --directory "$own/source" --file "$work"/*.tar.gz
    "$here/bootstrap.sh" bookworm "$own/root" --mode=chrootless --variant=extract \
        --architectures="${architectures[$machine]}" --include=libpython3.11-dev
    "$here/cross.sh" "$machine" "$own/root" python -m build --wheel --outdir "$own" "$own/source"
    check_extensions "$own"/*.whl
    auditwheel repair --wheel-dir "$work/checked" "$own"/*.whl
}

# Shows a command's output only if it fails.
logged() {
    local log
    log=$(mktemp -p "$work")
    "$@" &>"$log" &
    wait $! || { tail -n 40 "$log" >&2 && exit 1; }
}

need mmdebstrap "the Debian package mmdebstrap"
need x86_64-linux-gnu-gcc "the Debian packages gcc and libc6-dev, or their cross compiler for amd64"
need aarch64-linux-gnu-gcc "the Debian packages gcc-aarch64-linux-gnu and libc6-dev-arm64-cross"
need auditwheel "swapmeet's extra 'wheels'"

work=$(mktemp -d)
trap 'wait; rm -rf "$work"' EXIT
logged python -m build --sdist --outdir "$work" "$here/../.."
builds=()
for machine in "${!architectures[@]}"; do
    logged build_for "$machine" &
    builds+=($!)
done
for build in "${builds[@]}"; do
    wait "$build"
done
mkdir -p -- "$folder"
for wheel in "$work"/checked/*.whl; do
    cp -- "$wheel" "$folder"
    echo "$folder/${wheel##*/}"
done
