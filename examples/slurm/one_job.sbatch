#!/usr/bin/env bash
# A search in one job that requeues itself until it is done. The arguments are those of `mtl-search run`:
#
#   sbatch one_job.sbatch study.yaml --out runs/mine
#
# Activate mtl-search's environment first. Flags of sbatch override the lines below.
# If none of the job's GPUs can be used, the search exits 2 and the job is not requeued.
#SBATCH --job-name=mtl-search
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=16
#SBATCH --mem=128G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300
set -u

most_restarts=${MOST_RESTARTS:-200}
search='' stopping='' ended_by_slurm=''

# shellcheck disable=SC2317
stop_search() {
    # Once only: a second signal would stop it without a checkpoint.
    if [[ -z $stopping && -n $search ]]; then kill -TERM "$search"; fi
    stopping=yes
}
trap stop_search USR1
# scancel and preemption signal the search too, and SLURM itself decides whether the job comes back.
trap 'ended_by_slurm=yes' TERM

# --max-time allows for the length of an epoch, which the signal's fixed lead cannot.
limit=()
seconds_left=$((${SLURM_JOB_END_TIME:-0} - $(date +%s) - 120))
if ((seconds_left > 0)); then limit=(--max-time "$seconds_left"); fi

# In the background, since bash runs no trap while it waits for a command in the foreground.
mtl-search run ${limit[@]+"${limit[@]}"} "$@" &
search=$!
while kill -0 "$search" 2>/dev/null; do wait "$search"; done
wait "$search"
status=$?

if ((status == 143)) && [[ -z $ended_by_slurm ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeued after $most_restarts restarts. Submit the job again to go on." >&2
    fi
fi
exit "$status"
