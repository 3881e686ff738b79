#!/usr/bin/env bash
# Installs or upgrades swapmeet on Raspberry Pi OS or Debian, with the service of a fleet's device.
# It leaves that service for you to enable. docs/devices.md has the steps.
set -euo pipefail
umask 022 # The other units run as a user of their own.

usage='usage: sudo install.sh [--invite FILE] [--wheel FILE]'
project=$(cd "$(dirname "$0")/.." && pwd)
home=/opt/swapmeet settings=/etc/swapmeet
invite='' wheel=''

fail() {
    printf 'install.sh: %s\n' "$2" >&2
    exit "$1"
}

read_arguments() {
    while (($#)); do
        case $1 in
        --invite) invite=${2-} ;;
        --wheel) wheel=${2-} ;;
        -h | --help) echo "$usage" && exit ;;
        *) fail 2 "$(printf %q "$1") is not an option; $usage" ;;
        esac
        (($# > 1)) || fail 2 "$1 needs a file; $usage"
        [[ -f $2 ]] || fail 2 "$1 needs a file, which $(printf %q "$2") is not"
        shift 2
    done
    [[ -z $wheel || ${wheel##*/} == swapmeet-*.whl ]] ||
        fail 2 "$(printf %q "$wheel") is not a wheel of swapmeet; \`make wheels\` builds those"
    [[ $wheel || -f $project/pyproject.toml ]] ||
        fail 2 "this script is not in a clone of swapmeet, so it needs --wheel"
}

install_packages() {
    local packages=(python3-venv) missing=() package
    [[ $wheel ]] || packages+=(gcc libc6-dev python3-dev)
    # There, some dependencies have no wheels.
    [[ $(dpkg --print-architecture) != armhf ]] ||
        packages+=(g++ libffi-dev libopenblas-dev pkg-config python3-dev)
    for package in "${packages[@]}"; do
        [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>&1) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    apt-get update --quiet=2
    DEBIAN_FRONTEND=noninteractive apt-get install --quiet=2 --no-install-recommends "${missing[@]}"
}

python() {
    "$home/bin/python" -I "$@"
}

pip() {
    python -m pip --disable-pip-version-check --no-cache-dir --quiet "$@"
}

is_installed() {
    python -c 'import swapmeet.fleet' 2>/dev/null
}

make_environment() {
    /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail 1 "Python 3.11 or later is needed, as in Bookworm; this is $(/usr/bin/python3 -V)"
    python -c 'import pip' 2>/dev/null || /usr/bin/python3 -m venv "$home"
}

# From a copy, so that root leaves no files in the clone, and nothing compiled elsewhere gets in.
build_wheel() {
    mkdir "$work/source"
    tar --create --directory "$project" --exclude='./.*' --exclude=./{build,dist,out,tests} \
        --exclude='*.'{egg-info,so} . | tar --extract --directory "$work/source"
    pip wheel --no-deps --wheel-dir "$work" "$work/source"
    wheel=$(echo "$work"/*.whl)
}

install_program() {
    # pip would keep an earlier build of the same version.
    [[ ! -e $home/bin/swapmeet ]] || local is_upgrade=true
    pip install -- "$wheel"
    [[ -z ${is_upgrade-} ]] || pip install --force-reinstall --no-deps -- "$wheel"
    ln --symbolic --force "$home/bin/swapmeet" /usr/local/bin/
}

check_invite() {
    python - "$invite" <<'PYTHON' || exit 2
import sys
from swapmeet.fleet import Invite
from swapmeet.protocol import InputError

try:
    Invite.load(sys.argv[1])
except InputError as error:
    sys.exit(f"install.sh: {error}")
PYTHON
}

install_invite() {
    check_invite
    [[ $invite -ef $settings/invite ]] || install -D --mode=600 -- "$invite" "$settings/invite"
}

install_service() {
    install --mode=644 "$project/deploy/systemd/swapmeet.service" /etc/systemd/system/
    [[ -e $settings/device.env ]] ||
        install -D --mode=600 "$project/deploy/systemd/device.env" "$settings/device.env"
    if [[ -d /run/systemd/system ]]; then # It is not while an image is being prepared.
        systemctl daemon-reload
        systemctl try-restart swapmeet
    fi
}

read_arguments "$@"
((EUID == 0)) || fail 2 "this needs root; $usage"
command -v apt-get >/dev/null || fail 1 "this needs apt; elsewhere, install swapmeet with pip"
# Only swapmeet can read an invite. If it is there, a bad one need not leave an upgrade half done.
if [[ $invite ]] && is_installed; then check_invite; fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

echo "installing swapmeet in $home, which may take some minutes" >&2
install_packages
make_environment
[[ $wheel ]] || build_wheel
install_program
[[ -z $invite ]] || install_invite
install_service
"$home/bin/swapmeet" --version
