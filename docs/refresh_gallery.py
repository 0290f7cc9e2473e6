"""Run the notebooks of the Gallery, or those with the given numbers, and store their outputs.

They run in a copy and with no Planck file, so that what is stored comes from simulated skies and
names nothing of this machine. The last reads Planck's maps from the folder in DSHAPE_SKY.
"""

import base64
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

GALLERY = Path(__file__).parent / "gallery"
_WARNING = re.compile(r"^\S+ (\w*Warning: .*\n)", re.M)


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Drop the times and the progress bars, and shrink the figures."""
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.metadata = {}
        for output in cell.outputs:
            if output.get("name") == "stderr":
                output.text = "".join(_WARNING.findall(output.text))
            if png := output.get("data", {}).get("image/png"):
                output.data["image/png"] = _with_palette(png)
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def _with_palette(png: str) -> str:
    image, stream = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(64, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(
        stream, "png", optimize=True
    )
    return base64.b64encode(stream.getvalue()).decode()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["DSHAPE_CACHE"] = str(Path(scratch) / "cache")
        (Path(scratch) / "matplotlibrc").write_text("figure.dpi: 150")  # sharp on a slide
        os.environ["MATPLOTLIBRC"] = scratch
        os.environ.pop("DSHAPE_PLANCK_FILE", None)
        folder = shutil.copytree(GALLERY, Path(scratch) / "gallery")
        for path in sorted(GALLERY.glob(f"[{''.join(sys.argv[1:]) or '0-9'}]_*.ipynb")):
            notebook = nbclient.execute(nbformat.read(path, 4), cwd=folder, timeout=900)
            tidy(notebook)
            nbformat.write(notebook, path)
            print(f"Wrote {path}")
