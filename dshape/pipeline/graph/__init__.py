"""Private: lists the tasks that a run still lacks, and hands them to Dask as one graph."""
