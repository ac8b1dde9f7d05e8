#!/usr/bin/env bash
# Installs evokd as a service. Each release is a virtual environment of its own, and one link says which
# is in use, so a failed upgrade changes nothing and a rollback is instant.
set -euo pipefail
umask 022

usage() {
    cat <<'END'
usage: install.sh [install] [--wheels DIR] [--extras lsl,tables] [--python PYTHON] [--root DIR]
       install.sh rollback [--root DIR]
       install.sh uninstall [--root DIR]
       install.sh wheels DIR [--arch x86_64|aarch64] [--python-version 3.11] [--extras lsl,tables]

install    installs or upgrades from this source tree, or offline from a folder of wheels.
           Dependencies come from the lock files beside this script, and must match their hashes
rollback   goes back to the release before
uninstall  removes the program and its units; runs, configuration and keys stay
wheels     fills DIR with all that an offline install needs, this installer included
--root     installs under DIR instead of /, and starts no service
END
}

refuse() {
    echo "install.sh: $1" >&2
    exit 2
}

say() { echo "$1" >&2; }

tree=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
action=install root="" wheels="" extras="" python=python3 arch=$(uname -m) python_version=""
units=(evokd.service evokd-bridge.service)
# The lock files have wheels for these, on both processors.
python_versions=(3.11 3.12 3.13 3.14)

case ${1:-} in
install | rollback | uninstall) action=$1 && shift ;;
wheels)
    [[ ${2:--} != -* ]] || refuse "wheels needs a folder to fill"
    action=wheels wheels=$2 && shift 2
    ;;
esac
while (($#)); do
    case $1 in
    -h | --help) usage && exit 0 ;;
    --root | --wheels | --extras | --python | --arch | --python-version)
        [[ -n ${2:-} ]] || refuse "$1 needs a value"
        name=${1#--}
        printf -v "${name//-/_}" %s "$2"
        shift 2
        ;;
    *) refuse "unknown argument '$1'; see install.sh --help" ;;
    esac
done

[[ -z $root ]] || root=$(realpath -m -- "$root")
root=${root%/}
home=$root/opt/evokd
unit_dir=$root/etc/systemd/system
scratch=$(mktemp -d)
unfinished=""
trap 'rm -rf -- "$scratch" ${unfinished:+"$unfinished"}' EXIT

has_systemd() { [[ -z $root && -d /run/systemd/system ]]; }

is_locked_for() { [[ " ${python_versions[*]} " == *" $1 "* ]]; }

check_python() {
    is_locked_for "$("$python" -c 'import sys, ensurepip; print("%d.%d" % sys.version_info[:2])' 2>/dev/null)" ||
        refuse "$python isn't a Python that evokd is locked for (${python_versions[*]}), or lacks venv; install python3-venv, or give --python"
}

# Runs pip in the virtual environment $1.
pip_in() { "$1/bin/python" -m pip --disable-pip-version-check "${@:2}"; }

# Sets `locks` to pip's arguments for the lock files in the folder $1: evokd's own, and one for each extra.
choose_locks() {
    local extra
    locks=()
    [[ ! -f $1/requirements.lock ]] || locks=(-r "$1/requirements.lock")
    for extra in ${extras//,/ }; do
        [[ $extra == lsl || $extra == tables ]] || refuse "--extras takes lsl and tables, not '$extra'"
        [[ -f $1/requirements-$extra.lock ]] || refuse "$1 has no lock file for $extra; fetch evokd again"
        locks+=(-r "$1/requirements-$extra.lock")
    done
}

# Builds this tree's wheel into the folder $1.
build_wheel() {
    [[ -f $tree/pyproject.toml ]] || refuse "$tree isn't evokd's source tree; give --wheels DIR"
    "$python" -m venv "$scratch/builder"
    pip_in "$scratch/builder" install --quiet --require-hashes --only-binary :all: \
        -r "$tree/deploy/requirements-build.lock" ||
        refuse "pip couldn't install the locked build tools; see its message above. Nothing was changed"
    # Under sudo, Python would leave a cache that belongs to root in the user's checkout.
    PYTHONDONTWRITEBYTECODE=1 pip_in "$scratch/builder" wheel --quiet --no-index --no-build-isolation --no-deps \
        -w "$1" "$tree"
}

newest_wheel() {
    find "$1/" -maxdepth 1 -name 'evokd-*.whl' | sort -V | tail -n 1
}

# A run can't be repeated, so nothing is restarted under one.
check_idle() {
    local runs
    runs=$("$home/current/bin/evokd" runs --json --state-dir "$root/var/lib/evokd" 2>/dev/null) || return 0
    [[ $runs != *'"state": "running"'* ]] || refuse "a run is going; end it with \`evokd stop\`, then try again"
}

take_lock() {
    [[ -n $root || $EUID == 0 ]] || refuse "this needs root; use sudo, or --root DIR"
    mkdir -p "$home"
    exec 9<"$home"
    flock -n 9 || refuse "another install.sh is at work on $home; wait for it"
}

# Points the link $1 at release $2, in one step.
point() {
    ln -sfn "releases/$2" "$home/.$1"
    mv -T "$home/.$1" "$home/$1"
}

release_at() {
    if [[ -L $home/$1 ]]; then basename "$(readlink "$home/$1")"; fi
}

make_release() {
    local wheel=$1 release=$2 sources=()
    [[ -z $wheels ]] || sources=(--no-index --find-links "$wheels")
    unfinished=$release
    rm -rf -- "$release"
    "$python" -m venv "$release"
    if ((${#locks[@]})); then
        pip_in "$release" install --quiet --no-cache-dir --require-hashes --only-binary :all: \
            "${sources[@]}" "${locks[@]}" ||
            refuse "pip couldn't install the locked dependencies for $(uname -m); see its message above. Nothing was changed"
    fi
    pip_in "$release" install --quiet --no-cache-dir --no-index --no-deps "$wheel" ||
        refuse "pip couldn't install $(basename "$wheel"); nothing was changed"
    pip_in "$release" check >"$scratch/unmet" ||
        refuse "the lock files don't fit this evokd ($(head -n 1 "$scratch/unmet")); for a folder of wheels, use the installer inside it"
    cp -r "$tree/systemd" "$release/systemd"
    # The service can't read home folders, and the interpreter is a link to where it was found.
    if [[ -z $root && $(realpath "$release/bin/python") =~ ^/(home|root)/ ]]; then
        refuse "$python lies in a home folder, which the service can't read; give --python /usr/bin/python3"
    fi
    touch "$release/complete"
    unfinished=""
}

add_users() {
    install -D -m 644 "$home/current/systemd/evokd.sysusers" "$root/etc/sysusers.d/evokd.conf"
    if ((EUID == 0)) && command -v systemd-sysusers >/dev/null; then
        systemd-sysusers ${root:+--root "$root"} evokd.conf
    fi
}

# Makes the system match the release in use. $1 is "changed" if that is another than before.
activate() {
    local unit
    add_users
    for unit in "${units[@]}"; do
        install -D -m 644 "$home/current/systemd/$unit" "$unit_dir/$unit"
        # The first release's units deny ZeroMQ this call, so a rollback to them as they are would never start.
        grep -q sched_setscheduler "$unit_dir/$unit" ||
            sed -i '/^SystemCallErrorNumber=/i SystemCallFilter=sched_setscheduler' "$unit_dir/$unit"
    done
    mkdir -p "$root/usr/local/bin"
    ln -sfn "$home/current/bin/evokd" "$root/usr/local/bin/evokd"
    # numba's cache misses changes to the code that it was compiled from.
    if [[ $1 == changed && -d $root/var/cache/evokd ]]; then
        find "$root/var/cache/evokd/" -mindepth 1 -delete
    fi
    has_systemd || return 0
    systemctl daemon-reload
    systemctl enable --quiet evokd.service
    say "Starting evokd. A new release compiles its kernels first, which can take minutes."
    local verb=start
    [[ $1 != changed ]] || verb=restart
    if ! systemctl "$verb" evokd.service; then
        say "install.sh: evokd didn't start; see \`journalctl -u evokd\`, or run \`install.sh rollback\`"
        exit 1
    fi
    [[ $1 != changed ]] || systemctl try-restart evokd-bridge.service || true
}

# Whether release $1 can run here. `evokd check` also says what the box lacks, such as liblsl on aarch64.
passes_check() {
    "$home/releases/$1/bin/evokd" check --config "$root/etc/evokd/evokd.toml" --state-dir "$scratch" >&2
}

do_install() {
    check_python
    take_lock
    local wheel name before file old lock_dir=$tree/deploy
    if [[ -n $wheels ]]; then
        [[ -d $wheels ]] || refuse "there is no folder $wheels; fill one with \`install.sh wheels DIR\`"
        wheel=$(newest_wheel "$(realpath -- "$wheels")")
        [[ -n $wheel ]] || refuse "$wheels has no evokd wheel; fill it with \`install.sh wheels DIR\`"
        lock_dir=$wheels/deploy # the lock that goes with that wheel, whichever installer this is
        choose_locks "$lock_dir"
    else
        choose_locks "$lock_dir"
        build_wheel "$scratch/wheel"
        wheel=$(newest_wheel "$scratch/wheel")
    fi
    name=$(basename "$wheel" | cut -d- -f2)
    name+=-$({
        cat "$wheel" "$tree"/systemd/*
        ((${#locks[@]} == 0)) || cat "$lock_dir"/requirements*.lock
        echo "$extras" && "$python" -V
    } | sha256sum | cut -c1-10)
    before=$(release_at current)
    [[ $name == "$before" ]] || check_idle
    [[ -f $home/releases/$name/complete ]] || make_release "$wheel" "$home/releases/$name"

    for file in evokd.toml bridge.env; do
        [[ -e $root/etc/evokd/$file ]] || install -D -m 644 "$tree/deploy/$file" "$root/etc/evokd/$file"
    done
    if [[ $name == "$before" ]]; then
        activate same
        say "evokd $name is installed already."
        return
    fi
    passes_check "$name" ||
        refuse "evokd $name can't run with this configuration or machine; the release in use is unchanged"
    check_idle
    [[ -z $before ]] || point previous "$before"
    point current "$name"
    activate changed
    for old in "$home"/releases/*; do
        [[ ${old##*/} == "$name" || ${old##*/} == "$before" ]] || rm -rf -- "$old"
    done
    say "evokd $name is installed. Its configuration is $root/etc/evokd/evokd.toml."
}

do_rollback() {
    [[ -f $home/previous/complete ]] || refuse "there is no earlier release in $home to go back to"
    take_lock
    check_idle
    local before earlier
    before=$(release_at current) earlier=$(release_at previous)
    passes_check "$earlier" ||
        refuse "evokd $earlier can't run with this configuration; take out what it names, then roll back"
    point current "$earlier"
    point previous "$before"
    activate changed
    say "evokd $earlier is in use again. Another rollback returns to $before."
}

do_uninstall() {
    take_lock
    check_idle
    local unit
    for unit in "${units[@]}"; do
        if has_systemd && [[ -e $unit_dir/$unit ]]; then systemctl disable --quiet --now "$unit"; fi
        rm -f -- "$unit_dir/$unit"
    done
    if [[ $(readlink "$root/usr/local/bin/evokd") == "$home"/* ]]; then rm -- "$root/usr/local/bin/evokd"; fi
    rm -rf -- "$home" "$root/var/cache/evokd" "$root/etc/sysusers.d/evokd.conf"
    if has_systemd; then systemctl daemon-reload; fi
    say "evokd is removed. Runs stay in $root/var/lib/evokd, and the configuration in $root/etc/evokd."
}

do_wheels() {
    check_python
    [[ $arch == x86_64 || $arch == aarch64 ]] || refuse "--arch is x86_64 or aarch64, not '$arch'"
    local platforms=(--platform "manylinux2014_$arch") glibc wheel
    # Up to glibc 2.35, as in Ubuntu 22.04.
    for glibc in {17..35}; do platforms+=(--platform "manylinux_2_${glibc}_$arch"); done
    choose_locks "$tree/deploy"
    build_wheel "$scratch/wheel"
    wheel=$(newest_wheel "$scratch/wheel")
    mkdir -p -- "$wheels"
    cp -- "$wheel" "$wheels/"
    pip_in "$scratch/builder" download --quiet --require-hashes --only-binary :all: \
        "${platforms[@]}" ${python_version:+--python-version "$python_version"} -d "$wheels" "${locks[@]}" ||
        refuse "pip couldn't fetch the locked dependencies, which serve Python ${python_versions[*]}; see its message above"
    cp -r -- "$tree/deploy" "$tree/systemd" "$wheels/"
    if [[ $arch == aarch64 && $extras == *lsl* ]]; then
        say "pylsl's wheel for aarch64 holds no liblsl. Build that for the box too; \`evokd check\` says where it goes."
    fi
    say "Copy $wheels to the box, and in it run: sudo deploy/install.sh --wheels .${extras:+ --extras $extras}"
}

"do_$action"
