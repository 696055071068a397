#!/usr/bin/env bash
# Install the committed tree as users do, and run it from another folder. Takes several minutes.
#   tests/packaging.sh [plain] [wheel] [git]     (default: all three)
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
python=$("$root/run" python -c 'import sys; print(sys._base_executable)')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export UCX_TLS=self,sm HYDRA_IFACE=lo OMP_NUM_THREADS=1 XDG_CACHE_HOME=$work/cache
export PIP_CACHE_DIR=${PIP_CACHE_DIR:-$HOME/.cache/pip}

fail() { echo "packaging: $*" >&2; exit 1; }

install() {  # VENV REQUIREMENT
    [[ -d $1 ]] || "$python" -m venv "$1"
    "$1/bin/pip" install --quiet "$2"
}

build_wheel() {
    git clone --quiet "$root" source
    "$python" -m venv from-wheel
    from-wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist ./source
    wheel=$(echo "$work"/dist/*.whl)
    diff <(git -C source ls-files fem_strips | sort) <("$python" -c 'import sys, zipfile
print(*zipfile.ZipFile(sys.argv[1]).namelist(), sep="\n")' "$wheel" | grep -v dist-info/ | sort) ||
        fail "the wheel must hold the package's files and no others"
    rm -rf source
}

main_job() {  # VENV
    local bin=$work/$1/bin
    mkdir "$1-job"
    cd "$1-job"
    "$bin/python" -c 'import PIL.Image, skimage.data
PIL.Image.fromarray(skimage.data.camera()).save("photo.png")'
    timeout 300 "$bin/fem-strips" demo -o demo
    compgen -G 'demo/*.edges.png' >/dev/null || fail "$1: the demo wrote no edges"
    timeout 300 "$bin/mpiexec" -n 2 "$bin/fem-strips" detect photo.png -o out
    "$bin/python" -c 'import json, numpy, PIL.Image
share = (numpy.asarray(PIL.Image.open("out/photo.edges.png")) > 0).mean()
assert 0.002 < share < 0.2, f"{share:.1%} of the pixels are edges"
assert json.load(open("out/photo.json"))["ranks"] == 2'
    cd "$work"
}

check_plain() {
    local message
    install from-wheel "$wheel"
    from-wheel/bin/fem-strips --help >/dev/null
    if message=$(timeout 60 from-wheel/bin/fem-strips demo -o nothing 2>&1); then
        fail "the demo ran without DOLFINx"
    fi
    [[ $message == *binary*conda-forge* && $message != *Traceback* ]] &&
        (($(wc -l <<<"$message") <= 10)) || fail "without DOLFINx it said: $message"
}

check_wheel() {
    install from-wheel "${wheel}[binary]"
    main_job from-wheel
}

check_git() {
    install from-git "fem-strips[binary] @ git+file://localhost$root"  # pip 23 needs a host.
    main_job from-git
}

(($#)) || set -- plain wheel git
build_wheel
for name in "$@"; do
    "check_$name"
    echo "packaging: $name passed"
done
