#!/usr/bin/env bash
# Run a command beside a one-node SLURM of its own. Needs root, slurm-wlm, munge and iproute2.
# All of it lives in a network namespace that has only loopback, so nothing else can reach it.
set -euo pipefail

if [ -z "${IN_SLURM_NAMESPACE:-}" ]; then
    for tool in slurmctld slurmd munged ip unshare; do
        command -v "$tool" >/dev/null || { echo "$tool is missing: apt-get install slurm-wlm munge iproute2" >&2; exit 1; }
    done
    IN_SLURM_NAMESPACE=1 exec unshare --net --uts --mount "$0" "$@"
fi
hostname localhost
ip link set lo up
# With 127.0.0.1 alone, glibc takes the host for one without IPv4 and resolves nothing.
ip address add 127.0.0.2/8 dev lo

state=$(mktemp -d)
chmod 755 "$state"
daemons=()
stop() {
    scancel --me 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    umount /etc/slurm 2>/dev/null || true
    rm -rf "$state"
}
trap stop EXIT

# In its usual place, for this namespace only: Snakemake's jobs do not inherit SLURM_CONF.
mkdir "$state/etc"
mount --bind "$state/etc" /etc/slurm
cat >/etc/slurm/slurm.conf <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=4000
PartitionName=test Nodes=localhost Default=YES State=UP
CONF

(umask 077; head -c 128 /dev/urandom >"$state/munge.key")
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" 2>"$state/munged.log" &
daemons+=($!)
sleep 1
for daemon in slurmctld slurmd; do
    "$daemon" -D >"$state/$daemon.log" 2>&1 &
    daemons+=($!)
done
for _ in $(seq 30); do
    if [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 1
done
echo "SLURM did not start:" >&2
tail "$state"/*.log >&2
exit 1
