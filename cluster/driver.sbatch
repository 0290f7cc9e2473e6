#!/usr/bin/env bash
# Runs the driver and its scheduler in a small job, which submits the workers' jobs. Use it where
# a login node allows no long processes. With dshape on the PATH:
#
#     sbatch cluster/driver.sbatch cluster/planck_pr4.toml "$SCRATCH/pr4" cluster/slurm_fixed.toml
#
# Give your partition and account to sbatch, before the name of this script. If the job is
# requeued or submitted again, the run resumes.

#SBATCH --job-name=dshape-driver
#SBATCH --output=dshape-driver-%j.log
#SBATCH --open-mode=append
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=24:00:00
#SBATCH --requeue
# An interrupt before the limit lets the driver cancel its workers' jobs.
#SBATCH --signal=B:INT@120

set -euo pipefail
if (($# != 3)); then
    echo "usage: sbatch driver.sbatch CONFIG DIR PROFILE" >&2
    exit 2
fi
exec dshape run "$1" --out "$2" --cluster "$3"
