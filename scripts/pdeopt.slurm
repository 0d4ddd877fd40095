#!/bin/bash
# Optimize a model under Slurm, in as many jobs as it takes. With pdeopt's environment active:
#
#     sbatch [--ntasks N] [--time T] scripts/pdeopt.slurm MODEL DIR [options of `pdeopt run`]
#
#SBATCH --job-name=pdeopt
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The ranks get SIGTERM this many seconds before the limit: time for one step, and the results.
#SBATCH --signal=TERM@600
set -euo pipefail

if (($# < 2)); then
    echo "Usage: sbatch pdeopt.slurm MODEL DIR [options of pdeopt run]" >&2
    exit 2
fi
model=$1
folder=$2
shift 2
most_jobs=${PDEOPT_MOST_JOBS:-10}

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1

# With the wrong MPI plugin, each task is rank 0 of a run of its own, and all write to one folder.
ranks=$(srun python -c 'from mpi4py import MPI; print(MPI.COMM_WORLD.size)' | sort -u) || ranks=
if [[ $ranks != "$SLURM_NTASKS" ]]; then
    echo "srun did not start one MPI job of $SLURM_NTASKS ranks. Activate pdeopt's environment," \
        "and set SLURM_MPI_TYPE to the plugin for its MPI: see srun --mpi=list." >&2
    exit 2
fi

# srun's own failures also give 1, and may leave an earlier job's result.json in place.
result=$folder/result.json
stamp() { stat --format=%y -- "$result" 2>/dev/null || true; }
before=$(stamp)

code=0
srun pdeopt run "$model" --output "$folder" --resume "$@" || code=$?

# scancel ends this shell too, so a cancelled job does not get here.
if ((code == 1)) && [[ $(stamp) != "$before" ]] && grep -q '"status": "interrupted"' -- "$result"; then
    if ((${SLURM_RESTART_COUNT:-0} + 1 < most_jobs)); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not finished after $most_jobs jobs. Submit the same command to go on." >&2
    fi
fi
exit "$code"
