#!/usr/bin/env bash
# Build docker/Dockerfile, and check the image: the demo, a scan on two ranks, and the tests.
#   docker/check.sh [PYTEST ARGS]
# It takes Docker or Podman if one works, and otherwise Buildah, which needs root. Without a registry
# it makes the base image by debootstrap. BUILD_FLAGS are passed on to the builder.
set -euo pipefail
cd "$(dirname "$0")/.."

image=fem-strips-check
read -ra flags <<<"${BUILD_FLAGS:-}"
out=$(mktemp -d)
chmod 777 "$out"
trap 'rm -rf "$out"; [[ -z ${container:-} ]] || buildah rm "$container" >/dev/null' EXIT
options=(--volume "$out:/out" --env "OMPI_MCA_btl=self,sm" --env OMPI_MCA_pml=ob1)
options+=(--env PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe)

make_base_image() {
    local base
    base=$(buildah from scratch)
    debootstrap --variant=minbase trixie "$(buildah mount "$base")"
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
    buildah commit --rm "$base" debian:13
}

engine=buildah
for each in podman docker; do
    if timeout 20 $each info &>/dev/null; then engine=$each; fi
done
if [[ $engine == buildah ]]; then
    buildah inspect debian:13 &>/dev/null || timeout 120 buildah pull debian:13 || make_base_image
    buildah bud --pull-never --isolation chroot --layers "${flags[@]}" -f docker/Dockerfile -t $image .
    container=$(buildah from --pull-never $image)
    inside() {
        timeout -k 10 3600 unshare --net sh -c 'ip link set lo up && exec "$@"' - \
            buildah run --isolation chroot "${options[@]}" "$container" -- "$@" </dev/null
    }
else
    $engine build "${flags[@]}" -f docker/Dockerfile -t $image .
    inside() {
        timeout -k 10 3600 $engine run --rm --network none --shm-size 1g "${options[@]}" $image "$@"
    }
fi

inside fem-strips demo -o /out
inside env PYTHONPATH=/opt/fem_strips/tests python -c 'import pathlib, instruments
instruments.dicom_series(pathlib.Path("scan"), instruments.BALL)'
inside mpirun -n 2 fem-strips detect scan --volume --phases 2 --mesh-size 1 --world -o /out
grep '"ranks": 2' "$out/scan.json"
ls "$out/coffee.edges.png" "$out/scan.mesh.xdmf"
inside sh -c 'cd /opt/fem_strips && xvfb-run -a python -m pytest -n 2 -m "" -p no:cacheprovider "$@"' - "$@"
inside find /out -mindepth 1 -delete  # The files belong to the image's user.
