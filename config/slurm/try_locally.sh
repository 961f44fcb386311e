#!/usr/bin/env bash
# Start a one-node SLURM, run the quick config through it, compare its tables with a local run's, and stop it.
# Needs root and Debian's slurm-wlm, munge and iproute2. Run it from the project's folder after `make setup`.
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    # In a network namespace of their own, the daemons can be reached on loopback only.
    exec unshare --net --uts --mount bash "$0" --inside
fi
ip link set lo up
# glibc resolves no IPv4 name while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo
hostname localhost
export PATH="$PWD/.venv/bin:$PATH"

state=$(mktemp -d)
daemons=()
stop() {
    scancel --user root 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    umount /etc/slurm
    rm -rf "$state"
}
trap stop EXIT

# The executor clears SLURM_CONF, so the file must be in the usual place. Only this namespace sees the mount.
mount --bind "$state" /etc/slurm
cat >/etc/slurm/slurm.conf <<CONF
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/pgid
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=local Nodes=localhost Default=YES State=UP
CONF

mungekey --create --keyfile "$state/munge.key"
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" 2>"$state/munged.log" &
daemons+=($!)
sleep 1
slurmctld -D 2>"$state/slurmctld.log" &
daemons+=($!)
slurmd -D -N localhost 2>"$state/slurmd.log" &
daemons+=($!)
if ! timeout 30 bash -c 'until [[ $(sinfo --noheader --format %T 2>/dev/null) == idle ]]; do sleep 1; done'; then
    tail "$state"/*.log
    exit 1
fi

rm -rf build/slurm
# This SLURM keeps no accounts, so job states come from squeue.
snakemake --profile config/slurm --configfile config/quick.yaml --config output=build/slurm \
    --slurm-no-account --slurm-status-command squeue --slurm-init-seconds-before-status-checks 2 \
    --seconds-between-status-checks 2
snakemake --cores all --configfile config/quick.yaml
for table in build/quick/figures/*.csv; do
    cmp "$table" "build/slurm/figures/${table##*/}"
done
echo "The tables from SLURM equal the local ones."
