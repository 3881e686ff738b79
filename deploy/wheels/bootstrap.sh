#!/usr/bin/env bash
# Makes a Debian system in a folder, from the mirror that this machine's apt uses.
# Usage: bootstrap.sh SUITE FOLDER [OPTION OF MMDEBSTRAP]...
set -euo pipefail

suite=$1 folder=$2
shift 2

# shellcheck disable=SC2016  # apt expands it.
first_mirror() {
    apt-get indextargets --format '$(REPO_URI)' 'Identifier: Packages' "$@" | sed -n 1p
}

# Only after `apt-get update` does apt know which of its sources is Debian itself.
mirror=$(first_mirror 'Label: Debian')
: "${mirror:=$(first_mirror --no-release-info "Release: $suite" 'Component: main')}"
: "${mirror:=$(first_mirror --no-release-info 'Release: bookworm' 'Component: main')}"

# With no mirror, as on Ubuntu, mmdebstrap takes its own. The settings hold any proxy.
settings=$(apt-config dump Acquire::http Acquire::https Acquire::Retries)
mmdebstrap --quiet --skip=check/qemu ${settings:+--aptopt="$settings"} "$@" \
    "$suite" "$folder" ${mirror:+"deb $mirror $suite main"} </dev/null
