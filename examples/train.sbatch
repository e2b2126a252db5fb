#!/bin/bash
# Trains with one task for each device. Arguments go to "lid train"; with none it trains on the demo corpus.
# Activate lid's environment, and ask for what your cluster offers:
#
#   sbatch --partition=gpu --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 --cpus-per-task=8 --mem=128G \
#       examples/train.sbatch system=x-blstm trainer=gpu data.manifest=corpus.tsv cache_dir=/shared/lid
#
#SBATCH --job-name=lid
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@60
#SBATCH --open-mode=append
set -u

# A minute before its time is up the job queues itself again, up to ten times, and carries on from the cache.
queue_again() {
    if (( ${SLURM_RESTART_COUNT:-0} < 10 )); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
}
trap queue_again USR1

# In the background, since bash runs no trap while it waits for a command in the foreground.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" lid train \
    output_dir="runs/$SLURM_JOB_ID" \
    trainer.num_nodes="$SLURM_JOB_NUM_NODES" \
    trainer.devices="$SLURM_NTASKS_PER_NODE" \
    "$@" &
run=$!
while kill -0 "$run" 2> /dev/null; do
    wait "$run"  # a signal ends this early
done
wait "$run"
