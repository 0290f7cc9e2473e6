"""dask-jobqueue's classes, without the side effect of importing them."""

import signal
from unittest import mock

# The import would make Ctrl-C end the process with status 0, in a notebook too. Putting our
# handler back afterwards is not enough, since outside the main thread the attempt itself raises.
with mock.patch.object(signal, "signal"):
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob

__all__ = ["SLURMCluster", "SLURMJob"]
