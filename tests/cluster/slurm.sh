#!/usr/bin/env bash
# Start Slurm on two nodes of this machine, and run the manual's job scripts there. Needs root, and
# Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
#   tests/cluster/slurm.sh [COMMAND ...]
# The nodes are network namespaces that reach only each other. All daemons live in a namespace of
# process ids, so they end with this script, however that ends.
set -euo pipefail

root=$(cd "$(dirname "$0")/../.." && pwd)

if (($$ != 1)); then
    ((EUID == 0)) || { echo "this needs root" >&2; exit 1; }
    python=$("$root/run" --dolfinx 0.11 python -c 'import sys; print(sys.executable)')
    (($#)) || { "$root/run" --dolfinx 0.11 test --version; set -- pytest -v "$root/tests/cluster/jobs.py"; }
    state=$(mktemp -d)
    trap 'rm -rf "$state"' EXIT
    STATE=$state PATH=${python%/*}:$PATH timeout --foreground --signal=KILL 3600 \
        unshare --pid --kill-child --mount-proc --net --uts --ipc "$0" "$@"
    exit
fi

printf '127.0.0.1 localhost\n10.0.0.1 node1\n10.0.0.2 node2\n' >"$STATE/hosts"
mount --bind "$STATE/hosts" /etc/hosts
mount -t tmpfs run /run
mount -t tmpfs shm /dev/shm
mount -t sysfs sysfs /sys  # MPI finds the network's devices there.
hostname node1

ip netns add node2
ip link add eth0 type veth peer name eth0 netns node2
ip address add 10.0.0.1/24 dev eth0
ip -n node2 address add 10.0.0.2/24 dev eth0
for device in lo eth0; do
    ip link set $device up
    ip -n node2 link set $device up
done

until [[ $(ip link show eth0; ip -n node2 link show eth0) == *"state UP"*"state UP"* ]]; do
    sleep 0.1
done

export SLURM_CONF=$STATE/slurm.conf
echo CgroupPlugin=cgroup/v1 >"$STATE/cgroup.conf"
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=node1
SlurmUser=root
AuthInfo=socket=$STATE/munge,cred_expire=10
StateSaveLocation=$STATE/controller
SlurmdSpoolDir=$STATE/%n
SlurmdPidFile=$STATE/%n.pid
SlurmctldLogFile=$STATE/controller.log
SlurmdLogFile=$STATE/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SchedulerParameters=sched_interval=1
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=node[1-2] CPUs=4
PartitionName=all Nodes=ALL Default=YES
END

mungekey --create --keyfile "$STATE/key"
munged --force --key-file "$STATE/key" --socket "$STATE/munge" --pid-file "$STATE/munge.pid" \
    --log-file "$STATE/munge.log" --seed-file "$STATE/seed" 2>/dev/null
slurmctld
slurmd
ip netns exec node2 unshare --uts --ipc \
    sh -c 'hostname node2 && mount -t tmpfs shm /dev/shm && slurmd'
timeout 60 srun --quiet --nodes=2 hostname || { tail "$STATE"/*.log; exit 1; }

unset UCX_TLS HYDRA_IFACE FI_PROVIDER
"$@"
