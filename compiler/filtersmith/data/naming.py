"""Names the output of each of many logs, so that none replaces another, or a log."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from filtersmith.errors import DataError


def output_paths(files: Sequence[Any], folder: Path, format: str) -> list[Path]:
    """STEM.FORMAT in `folder`. Where stems clash, the files' folders and endings are kept too."""
    if format not in ("csv", "tsv", "parquet"):
        raise DataError(f"The format is {format!r}. Use csv, tsv or parquet.")
    if not all(isinstance(each, str | os.PathLike) for each in files):
        raise DataError("A data frame has no name to give its output. Leave the folder out.")
    if folder == Path("-") or (os.path.lexists(folder) and not folder.is_dir()):
        raise DataError(f"{folder} is not a folder. Many logs need one for their outputs.")
    # Not resolve: a link is named by its own name.
    paths = [Path(os.path.abspath(each)) for each in files]  # noqa: PTH100
    if not paths:
        return []
    root = os.path.commonpath([path.parent for path in paths])
    within = [path.relative_to(root) for path in paths]
    for names in ([p.stem for p in within], [p.parent / p.stem for p in within], within):
        outputs = [folder / f"{name}.{format}" for name in names]
        # Many file systems do not tell capitals from small letters.
        if len({str(each).casefold() for each in outputs}) == len(outputs):
            break
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise DataError(f"{twice[0]} is given twice. Name each log once.")
    logs = {_identity(path) for path in paths}
    for output in outputs:
        if _identity(output) in logs:
            raise DataError(f"The output {output} would replace a log. Choose another folder.")
    return outputs


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
