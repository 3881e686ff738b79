#!/usr/bin/env bash
# Runs a command in which setuptools compiles for the Debian system in ROOT.
# Usage: cross.sh MACHINE ROOT COMMAND...
set -euo pipefail

machine=$1 root=$2
shift 2

case $machine in
armv7l) triple=arm-linux-gnueabihf ;;
*) triple=$machine-linux-gnu ;;
esac
headers=("$root"/usr/include/python3.*)

# Each replaces what this machine's Python was built with, which may name its processor or folders.
export CC=$triple-gcc LDSHARED="$triple-gcc -shared" CPPFLAGS='' LDFLAGS=-s
CFLAGS="-O3 -DNDEBUG -fwrapv -I${headers[0]@Q} -idirafter ${root@Q}/usr/include"
export CFLAGS _PYTHON_HOST_PLATFORM=linux-$machine
exec "$@"
