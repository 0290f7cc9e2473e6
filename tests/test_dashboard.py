import tiny_run
from browser import dashboard_task_names

from dshape.cluster.client import open_client
from dshape.cluster.spec import ClusterConfig

STAGES = {"weight", "cubic", "q-batch", "q-mean", "linear", "fisher-left", "fisher-right"}


def test_a_browser_sees_the_stages_of_a_run_by_name(tmp_path):
    with open_client(ClusterConfig(workers=1, dashboard_port=0)) as client:
        # Tasks that end before the page is live are never shown, so the run waits for this one.
        marker = client.submit(abs, -1, key="marker")

        def run_once_live(names):
            if marker.key in names and not (tmp_path / "result.zarr").exists():
                tiny_run.run(tmp_path, client)
            return names >= STAGES

        names = dashboard_task_names(client.dashboard_link, until=run_once_live)
    assert names - {"gather", "marker", "start"} == STAGES  # the page begins with a row "start"
