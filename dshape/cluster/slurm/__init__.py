"""Private: runs a cluster's workers as SLURM jobs."""
