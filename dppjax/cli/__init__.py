"""The `dppjax` command. Nothing slow is imported until the arguments have been read."""

import atexit
import gc
import io
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from dppjax.cli import messages
from dppjax.cli.parser import build_parser
from dppjax.errors import InputError
from dppjax.machine import collector_paused

USER_ERROR, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack the letters of a column's name
    if argv is None:  # the process is ours, and Python would spend half a second on its modules as it ends
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: messages.say(f"warning: {message}")
            options = build_parser().parse_args(argv)
            with collector_paused():
                command = import_module(f"dppjax.cli.{options.command}")
            command.run(options)
            sys.stdout.flush()
    except SystemExit as finished:  # after --help or --version
        return int(finished.code or 0)
    except BrokenPipeError:  # as in `dppjax predict ... | head`; Python would fail again when it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (InputError, OSError) as error:
        messages.say(f"error: {error}")
        return USER_ERROR
    except MemoryError:
        messages.say("error: Out of memory. Use fewer rows, chains or draws.")
        return USER_ERROR
    except KeyboardInterrupt as interrupt:
        messages.say(f"interrupted. {interrupt}")
        # If the process is ours, it need not wait for a compilation, which cannot be stopped.
        if argv is None and threading.active_count() > 1:
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        return INTERRUPTED
    return 0
