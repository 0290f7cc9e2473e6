from concurrent.futures import ThreadPoolExecutor

import tiny_run
from browser import dashboard_graph, dashboard_task_names
from distributed import Event

from dshape.cluster.client import open_client
from dshape.cluster.spec import ClusterConfig

STAGES = {
    "simulate",
    "weight",
    "cubic",
    "q-batch",
    "q-mean",
    "linear",
    "soft-modes",
    "triplets",
} | {f"fisher-{part}" for part in ("left", "right", "columns")}


def test_a_browser_sees_the_stages_of_a_run_by_name(tmp_path):
    tiny_run.reference()  # so that the templates are in the cache
    with open_client(ClusterConfig(workers=1, dashboard_port=0)) as client:
        # Tasks that end before the page is live are never shown, so the run waits for this one.
        marker = client.submit(abs, -1, key="marker")

        def run_once_live(names):
            if marker.key in names and not (tmp_path / "result.zarr").exists():
                tiny_run.run(tmp_path, client)
            return names >= STAGES

        names = dashboard_task_names(client.dashboard_link, until=run_once_live)
    names = {name for name in names if not name.startswith("disk-")}  # dask's, on a busy machine
    assert names - {"gather", "marker", "start"} == STAGES  # the page begins with a row "start"


def test_the_dashboard_s_graph_shows_a_run_with_its_dependencies(tmp_path):
    with open_client(ClusterConfig(workers=1, dashboard_port=0)) as client:
        # The worker is kept busy, so that the whole graph waits while the page is read.
        gate = Event("open", client)
        busy = client.submit(Event.wait, gate, key="gate")
        tiny_run.reference()
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(tiny_run.run, tmp_path, client)
            try:
                nodes, edges = dashboard_graph(client.dashboard_link, until=STAGES.issubset)
            finally:
                gate.set()
            running.result()
        assert busy.result()
    assert edges > len(nodes) > 60
