#!/usr/bin/env bash
# Run a command beside a real one-node SLURM, which ends with it:  scripts/slurm_cluster.sh COMMAND [ARGUMENTS]
# It needs root. The cluster has a network of its own, with nothing but a loopback, and its files are temporary.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "slurm_cluster: $*" >&2
    exit 1
}

if [ "${1:-}" != --inside ]; then
    (($#)) || fail "give a command to run, such as: $0 bash"
    for program in slurmctld slurmd sbatch munged ip unshare; do
        command -v $program >/dev/null ||
            fail "there is no $program. On Debian: apt-get install slurmctld slurmd slurm-client munge iproute2"
    done
    [ "$(id -u)" = 0 ] || fail "it needs root."
    exec unshare --net --mount bash "$0" --inside "$@"
fi
shift
[ "$(readlink /proc/$$/ns/net)" != "$(readlink /proc/$PPID/ns/net)" ] || fail "--inside is for this script's own use."

unset "${!SLURM_@}" "${!SBATCH_@}"
state=$(mktemp -d /tmp/pda-slurm.XXXXXX) # a socket's path must be short
host=$(hostname -s)
export SLURM_CONF=$state/slurm.conf
daemons=()

within_a_minute() {
    for _ in $(seq 300); do
        "$@" && return
        kill -0 "${daemons[@]}" || break
        sleep 0.2
    done
    return 1
}
is_idle() { [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; }
is_empty() { [ -z "$(squeue --noheader 2>/dev/null)" ]; }

stop() {
    set +e
    if ((${#daemons[@]} == 3)); then
        scancel --partition=main 2>/dev/null && within_a_minute is_empty
    fi
    for ((i = ${#daemons[@]} - 1; i >= 0; i--)); do
        kill "${daemons[i]}" 2>/dev/null
        wait "${daemons[i]}"
    done
    rm -rf "$state"
}
trap stop EXIT

# MPICH names its shared memory after the job's number, and a killed job's would break the next cluster's.
mount -t tmpfs tmpfs /dev/shm
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, the resolver takes the machine to have no IPv4

mkdir "$state/controller" "$state/node"
(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
cat >"$SLURM_CONF" <<CONF
ClusterName=pda
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
# cred_expire is also how long a requeued job waits: 120 s by default.
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
NodeName=$host NodeAddr=127.0.0.1 CPUs=${PDA_SLURM_CPUS:-2}
PartitionName=main Nodes=$host Default=YES
CONF

start() {
    "$@" </dev/null >>"$state/daemons.log" 2>&1 &
    daemons+=($!)
}
start munged --foreground --force --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munge.pid" --seed-file="$state/munge.seed"
within_a_minute test -S "$state/munge.socket" || fail "munged did not start: $(cat "$state/daemons.log")"
start slurmctld -D
start slurmd -D
within_a_minute is_idle || fail "SLURM did not start: $(tail -n 30 "$state/daemons.log")"

"$@"
