"""Write the run of the current format that later releases must open.

Run it as ``PYTHONPATH=tests python tests/stored/make_run.py`` when the format version is raised.
The folder of a released format is never made again.
"""

import contextlib
import shutil
from pathlib import Path

import tiny_run as tiny

import dshape
from dshape._format import FORMAT_VERSION

if __name__ == "__main__":
    folder = Path(__file__).resolve().parent / f"format_{FORMAT_VERSION}"
    folder.mkdir()
    data = {key: shutil.copy(path, folder) for key, path in tiny.config()["data"].items()}
    sections = tiny.config(data={key: Path(path).name for key, path in data.items()})
    config = tiny.write_toml(folder / "run.toml", sections)
    with tiny.cluster() as client, tiny.without_figure():
        dshape.run(config, folder / "run", client=client)
    for name in ("lock", "timings.json"):
        (folder / "run/store" / name).unlink(missing_ok=True)
    for path in folder.glob("run/**/*"):
        if path.name in ("request.json", ".zattrs", ".zmetadata"):
            path.write_text(path.read_text().replace(f"{folder}/", ""))
        with contextlib.suppress(OSError):
            path.rmdir()  # git keeps no empty folder
