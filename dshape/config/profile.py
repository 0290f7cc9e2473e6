"""Reading only the cluster from a file."""

import os
from pathlib import Path

from pydantic import BaseModel, ValidationError

from dshape._errors import InputError
from dshape.cluster.spec import ClusterConfig
from dshape.config.load import read_toml, with_absolute_paths
from dshape.config.messages import explain
from dshape.files.formats.text import read_text


class _Profile(BaseModel):
    cluster: ClusterConfig


def load_profile(path: str | os.PathLike[str]) -> ClusterConfig:
    """Return the cluster that a file names.

    Parameters
    ----------
    path
        A profile, which is a TOML file with only a ``[cluster]`` section; a whole configuration,
        whose other sections are not checked; or the connection file of ``dshape cluster``.
    """
    path = Path(path).expanduser()
    if path.suffix == ".json" or read_text(path).lstrip().startswith("{"):
        return ClusterConfig(connection_file=path.absolute())
    sections = read_toml(path)
    if "cluster" not in sections and "experiment" in sections:
        return ClusterConfig()
    keys = sections.get("cluster")
    if not isinstance(keys, dict):
        raise InputError(f"{path} has no [cluster] section; add that line above its keys.")
    if stray := sections.keys() & ClusterConfig.model_fields.keys():
        raise InputError(f"{path}: move {', '.join(sorted(stray))} below [cluster].")
    keys = with_absolute_paths(keys, path.absolute().parent, f"{path}: ")
    try:
        return _Profile.model_validate({"cluster": keys}).cluster
    except ValidationError as failure:
        known = {"cluster": list(ClusterConfig.model_fields)}
        raise InputError(f"{path}: {explain(failure, sections, known)}") from None
