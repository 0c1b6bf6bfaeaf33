"""The entry point: turns mistakes into a short message and an exit status."""

import gc
import os
import shlex
import signal
import sys
from collections.abc import Sequence

from ._arguments import flags, parse
from ._signals import stoppable


def main(argv: Sequence[str] | None = None) -> int:
    words = list(map(str, sys.argv[1:] if argv is None else argv))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a label must not fail on a terminal that lacks its letters
    try:
        with stoppable():
            args = parse(words)
            args.command_line = shlex.join(["combatcor", *words])
            from .._messages import spelled_as
            from . import _commands, _demo

            with spelled_as(flags(args)):
                {"run": _commands.run, "apply": _commands.apply, "demo": _demo.demo}[args.command](args)
    except KeyboardInterrupt:  # inside another program, which keeps Ctrl-C for itself
        print("combatcor: stopped by SIGINT.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader has gone, and the files are already written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, KeyError, TypeError, OSError, MemoryError) as error:
        message = error.args[0] if isinstance(error, KeyError) and error.args else str(error) or "Out of memory."
        print(f"combatcor: error: {message}", file=sys.stderr)
        return 1
    return 0


def program() -> None:
    """Run as a process of its own, where the start can be made shorter than would be safe inside another program."""
    gc.disable()  # a run makes hardly any cycles, and collecting while the libraries load takes a fifth of a small one
    # anndata loads these wherever they are installed, and no command needs them. pyarrow cannot be hidden so: compiled
    # code of pandas would take None for the module.
    sys.modules.update(dict.fromkeys({"dask", "xarray"} - set(sys.modules)))  # type: ignore[arg-type]
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # so that it is handled as SIGTERM is
    status = main()
    gc.freeze()
    sys.exit(status)
