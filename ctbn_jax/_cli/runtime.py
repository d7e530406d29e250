"""The settings that the command, unlike the library, makes for itself."""

import os
from pathlib import Path

import jax


def configure_jax() -> None:
    """Compute in float64, and keep compiled kernels for next time unless `CTBN_CACHE` is empty."""
    jax.config.update("jax_enable_x64", True)
    if getattr(jax.config, "jax_compilation_cache_dir", None) is None and (
        folder := _cache_folder()
    ):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cache_folder() -> Path | None:
    chosen = os.environ.get("CTBN_CACHE")
    if chosen == "":
        return None
    try:
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ctbn-jax")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its files are machine code
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
