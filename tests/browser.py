"""What a real browser sees on the live dashboard."""

import contextlib
import os
import shutil
from urllib.parse import urlsplit

from prerequisites import unavailable
from selenium import webdriver
from waiting import wait_for

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--window-size=1400,900",
    # The browser has no business beyond the page under test.
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]

# The progress bars and the task stream both keep a task's name in the column "name". Of the
# page's other tables with such a column, none has "done" or "key".
_READ_NAMES = """
const names = new Set();
for (const page of window.Bokeh?.documents ?? []) {
  for (const model of page.all_models) {
    if (model.type !== "ColumnDataSource") continue;
    const data = model.data instanceof Map ? Object.fromEntries(model.data) : model.data;
    if (data.name && (data.done || data.key)) for (const name of data.name) names.add(name);
  }
}
return [...names];
"""

_READ_GRAPH = """
let nodes = [], edges = 0;
for (const page of window.Bokeh?.documents ?? []) {
  for (const model of page.all_models) {
    if (model.type !== "ColumnDataSource") continue;
    const data = model.data instanceof Map ? Object.fromEntries(model.data) : model.data;
    if (data.state && data.name) nodes = [...data.name];
    else if (data.visible && data.x) edges = data.x.length;
  }
}
return [nodes, edges];
"""


@contextlib.contextmanager
def chromium(url):
    """Open a loopback `url` in headless Chromium and give its Selenium driver."""
    if urlsplit(url).hostname not in ("127.0.0.1", "localhost"):
        raise ValueError(f"{url} is not on loopback")
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (browser and driver):
        unavailable("chromium and chromedriver are not both on the PATH", "DSHAPE_REQUIRE_BROWSER")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    # Chromium refuses to start as root with its sandbox on.
    for flag in _FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(flag)
    # With both paths given, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.get(url)
        yield page


def dashboard_task_names(url, until=bool):
    """Return the task names that the status page at `url` has shown, once `until(names)` holds.

    The page shows the tasks that the scheduler still holds, and those that finish while it is open.
    """
    names = set()
    with chromium(url) as page:

        def look():
            names.update(page.execute_script(_READ_NAMES))
            return until(names)

        try:
            wait_for(look, "task names on the dashboard")
        except TimeoutError as error:
            error.add_note(f"It showed {sorted(names)}")
            raise
    return names


def dashboard_graph(url, until):
    """Return the names of the graph page's tasks and its number of edges, once `until(names)`."""
    with chromium(url.replace("/status", "/graph")) as page:
        wait_for(lambda: until(page.execute_script(_READ_GRAPH)[0]), "the dashboard's graph")
        return page.execute_script(_READ_GRAPH)
