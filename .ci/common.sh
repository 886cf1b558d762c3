# shellcheck shell=bash
# For the scripts in .ci to source, from the top of the checkout.

# require PACKAGE PROGRAM...
require() {
    local package=$1 program
    for program in "${@:2}"; do
        if ! command -v "$program" >/dev/null; then
            echo "$program is missing; install $package and run again" >&2
            exit 1
        fi
    done
}

# What .ci/python/container.py needs.
require_namespaces() {
    require "Debian's iproute2, util-linux and procps" ip nsenter unshare pgrep
    if ((EUID != 0)); then
        echo "this check makes namespaces and mounts; run it as root" >&2
        exit 1
    fi
}

require_postgres() {
    # Debian keeps the server's programs off the PATH.
    local programs
    for programs in /usr/lib/postgresql/*/bin; do
        PATH=$PATH:$programs
    done
    require "Debian's postgresql" initdb postgres psql
}

# Exports BLOOMGATE_BIN as a full path, building the binary unless one is named.
find_binary() {
    if [[ -z ${BLOOMGATE_BIN:-} ]]; then
        cargo build --locked
        BLOOMGATE_BIN=${CARGO_TARGET_DIR:-target}/debug/bloomgate
    fi
    BLOOMGATE_BIN=$(realpath --canonicalize-existing "$BLOOMGATE_BIN")
    export BLOOMGATE_BIN
}
