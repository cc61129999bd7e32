"""A progress bar for people, and silence for logs."""

import sys
from typing import Any


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar. By default it shows only on a terminal or in a notebook."""
    from tqdm import tqdm

    notebook = "ipykernel" in sys.modules
    if wanted is None:
        wanted = notebook or bool(sys.stderr and sys.stderr.isatty())
    if wanted and notebook:
        from tqdm.auto import tqdm
    return tqdm(disable=not wanted, leave=False, **options)
