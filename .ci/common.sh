# Sourced by the scripts in this folder, from the project's root.

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

# Installs those of the Debian packages that are missing.
install_packages() {
    local installed
    installed=$(dpkg-query --show --showformat='${db:Status-Abbrev}\n' "$@" 2>/dev/null | grep -c '^ii' || true)
    if [ "$installed" = $# ]; then return; fi
    as_root apt-get update --quiet
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --quiet --no-install-recommends "$@"
}

# Puts the pinned Python tools on the PATH.
use_python_tools() {
    [ -x target/ci-python/bin/pip ] || python3 -m venv target/ci-python
    target/ci-python/bin/pip install --quiet --requirement .ci/requirements.txt
    PATH=$PWD/target/ci-python/bin:$PATH
}

# wait_for SECONDS DESCRIPTION COMMAND...: until the command succeeds, or else fails.
wait_for() {
    local deadline=$((SECONDS + $1)) what=$2
    shift 2
    until "$@" >/dev/null 2>&1; do
        if [ "$SECONDS" -ge "$deadline" ]; then echo "it never happened: $what" >&2 && return 1; fi
        sleep 0.3
    done
}

# holds FILTER COMMAND...: whether the command's JSON satisfies a jq filter.
holds() {
    local filter=$1 json
    shift
    json=$("$@") && jq --exit-status "$filter" <<<"${json:-null}" >/dev/null
}

# slow_study FOLDER NAME RUNS SECONDS: the starter study, with a simulator that takes its time.
slow_study() {
    "$calibrant" init "$1" 2>/dev/null
    sed -i "s/^name = .*/name = \"$2\"/; s/^runs = .*/runs = $3/; s/^timeout = .*/retries = 0/" "$1/study.toml"
    sed -i "2a sleep $4" "$1/model.sh"
}

calibrant=$PWD/target/debug/calibrant
