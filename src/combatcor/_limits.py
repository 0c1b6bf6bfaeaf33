"""The size limits of ``docs/scale.md``, each checked before anything large is allocated."""

from collections.abc import Iterator
from pathlib import Path

MAX_DENSE_SAMPLES = 5_000
MAX_NONPARAMETRIC_GENES = 100_000
MAX_BATCHES = 5_000
MAX_COEFFICIENTS = 1_000
MAX_TABLE_BYTES = 2 * 10**9

_ROOT = Path("/")
#: By version of cgroups: the files of the limit and of the use, and the entries that count cached files.
_CGROUP_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    2: ("memory.max", "memory.current", ("active_file", "inactive_file")),
}


class LimitError(ValueError):
    """A request is too large. Code that rewords a library's errors lets this one through."""


def available_memory() -> int:
    """Give the bytes that are free on the machine, and within the limit of a container, a cluster job or ``ulimit``."""
    import psutil

    return min([psutil.virtual_memory().available, *_cgroup_room(), *_ulimit_room()])


def _ulimit_room() -> Iterator[int]:
    """Yield what is left under ``ulimit -v`` and ``ulimit -d``. They count what is reserved, even if never used."""
    import psutil

    if hasattr(psutil, "RLIMIT_AS"):  # other systems lack these limits, or do not enforce them
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(limit - size, 0)


def _cgroup_room() -> Iterator[int]:
    """Yield what is left of each memory limit on this process. Cached files give way, so they do not count."""
    for version, folder in _cgroup_folders():
        limit_file, use_file, cache_entries = _CGROUP_FILES[version]
        limit, used = _read(folder / limit_file), _read(folder / use_file)
        if limit.isdigit() and used.isdigit():  # no limit is "max"
            entries = (line.partition(" ") for line in _read(folder / "memory.stat").splitlines())
            cached = sum(int(value) for name, _, value in entries if name in cache_entries)
            yield max(int(limit) - max(int(used) - cached, 0), 0)


def _cgroup_folders() -> Iterator[tuple[int, Path]]:
    """Yield this process's group and those above it: Slurm limits the job, and a container sees only its root."""
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                yield (1 if controllers else 2), _ROOT / "sys/fs/cgroup" / controllers / level


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:  # another system, or no such controller
        return ""


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    if n_bytes < 2**27:
        return
    available = available_memory()
    if n_bytes > available:
        raise LimitError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB, past the limit of the {available / 1e9:,.1f} GB "
            f"of memory available. {advice}"
        )


def check_dense_samples(n_samples: int, what: str, advice: str) -> None:
    if n_samples > MAX_DENSE_SAMPLES:
        raise ValueError(
            f"{what} needs an n × n matrix, so its limit is {MAX_DENSE_SAMPLES:,} samples, and there are "
            f"{n_samples:,}. {advice}"
        )


def check_levels(name: str, n_levels: int, n_samples: int) -> None:
    """Refuse a factor that all but names the samples."""
    if n_levels > MAX_BATCHES or (n_levels > 10 and n_levels > 0.8 * n_samples):
        raise ValueError(
            f"obs[{name!r}] has {n_levels:,} levels for {n_samples:,} samples. The limit is 80% of the "
            f"samples, and {MAX_BATCHES:,} levels. If it identifies samples, leave it out; if it is a "
            "measurement, make it numeric and use it as a covariate."
        )


def check_coefficients(n_columns: int, term: str, advice: str = "Merge levels, or leave the term out.") -> None:
    if n_columns > MAX_COEFFICIENTS:
        raise LimitError(
            f"With {term!r} the design has {n_columns:,} coefficients, past the limit of {MAX_COEFFICIENTS:,}. {advice}"
        )
