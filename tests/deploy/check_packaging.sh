#!/usr/bin/env bash
# Checks that every way to install the last commit reports it, and runs the demo from a wheel and from a git URL.
# Then it runs an offline install as a user with no home who can't write to it.
# It takes a few minutes, and needs root and a package index.
set -euo pipefail
repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
scratch=$(mktemp -d)
chmod 755 "$scratch"
daemon=""
trap '[[ -z $daemon ]] || kill "$daemon"; rm -rf "$scratch"' EXIT
cd "$scratch"
export XDG_STATE_HOME=$scratch/state
# The unprivileged user must be able to read the interpreter.
python=${PYTHON:-/usr/bin/python3}

demo() {
    local began=$SECONDS
    "$1" demo >demo.txt
    grep -q DETECTED demo.txt
    grep -q '^Detected: 0 of' demo.txt
    echo "The demo from $2 took $((SECONDS - began)) s, with a cold kernel cache."
}

# Root installs from a checkout that belongs to another user, and leaves nothing in it.
git clone --quiet "$repo" checkout
commit=$(git -C checkout rev-parse HEAD)
version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' checkout/protocol/provenance.py)
chown -R nobody checkout
checkout/deploy/install.sh --root online --python "$python" --extras lsl,tables
[[ -z $(find checkout ! -user nobody) ]]

names_the_commit() {
    diff <("$1" --version) <(echo "evokd $version (commit $commit)")
    echo "An install from $2 names its version and commit."
}
names_the_commit online/usr/local/bin/evokd "another user's checkout"

checkout/deploy/install.sh wheels wheels --python "$python"
"$python" -m venv from-wheel
from-wheel/bin/pip install --quiet --disable-pip-version-check --no-index --find-links wheels evokd
names_the_commit from-wheel/bin/evokd "a wheel"
demo from-wheel/bin/evokd "a wheel"

"$python" -m venv from-git
from-git/bin/pip install --quiet --disable-pip-version-check "git+file://$repo@$commit"
names_the_commit from-git/bin/evokd "a git URL"
demo from-git/bin/evokd "a git URL"

# The sdist is unpacked inside another project's repository, whose commit it mustn't take.
from-git/bin/pip install --quiet --disable-pip-version-check --require-hashes -r checkout/deploy/requirements-build.lock
(cd checkout && ../from-git/bin/hatchling build --target sdist --directory ../sdist >/dev/null 2>&1)
git init --quiet other
git -C other -c user.name=test -c user.email=test@example.org commit --quiet --allow-empty -m other
tar -xf sdist/*.tar.gz -C other
from-git/bin/pip install --quiet --disable-pip-version-check --force-reinstall --no-deps other/evokd-*/
names_the_commit from-git/bin/evokd "an sdist"

wheels/deploy/install.sh --wheels wheels --root root --python "$python"
wheels/deploy/install.sh --wheels wheels --root root --python "$python"
names_the_commit root/usr/local/bin/evokd "the offline folder"
chmod -R a-w root
install -d -o nobody -m 700 private
evokd=(setpriv --reuid nobody --regid nogroup --clear-groups env -i HOME=/nonexistent
    "STATE_DIRECTORY=$scratch/private/state" "NUMBA_CACHE_DIR=$scratch/private/cache" root/usr/local/bin/evokd)
samples=--samples=ipc://private/samples control=--control=ipc://private/control
"${evokd[@]}" serve --config root/etc/evokd/evokd.toml --json "$samples" "$control" \
    --publish=ipc://private/publish >ready &
daemon=$!
until [[ -s ready ]]; do kill -0 "$daemon" && sleep 0.2 || exit 1; done
"${evokd[@]}" start gransier-2024-base-rate --record "$control"
"${evokd[@]}" simulate --plan gransier-2024-base-rate --epochs 5 --flat-out "$samples"
kill "$daemon"
wait "$daemon"
daemon=""
"${evokd[@]}" runs | grep -E 'finished .* yes'
echo "The installed daemon ran as nobody, from a read-only tree, with no home."
