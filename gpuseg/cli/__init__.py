"""The `gpuseg` command: arguments, progress and messages. Nothing heavy is imported for --help."""

import gc
import os
import signal
import sys
from collections.abc import Sequence

import click

from gpuseg.base import patterns
from gpuseg.base.errors import BackendError, InputError
from gpuseg.base.version import __version__
from gpuseg.cli import preload
from gpuseg.cli.commands import batch, compare, doctor, refine, segment, train, view
from gpuseg.cli.fsl import bet, fast
from gpuseg.cli.label_maps import correct, export, measure
from gpuseg.cli.layout import Group


@click.group(
    cls=Group,
    commands=[
        segment,
        train,
        refine,
        correct,
        batch,
        view,
        compare,
        measure,
        export,
        fast,
        bet,
        doctor,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="gpuseg")
def gpuseg() -> None:
    """Segment images and volumes with the convex Potts model (continuous max-flow)."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 if done, 2 for bad input or usage, and 1 for any other failure."""
    if arguments is None:  # click would take the brackets in a file's name for a pattern
        arguments = patterns.as_a_shell_would(sys.argv[1:]) if os.name == "nt" else sys.argv[1:]
    try:
        return gpuseg.main(arguments, "gpuseg", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        return _fail(error.format_message(), 2)
    except (InputError, BackendError) as error:
        return _fail(str(error), 2)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted", 130)
    except MemoryError:
        return _fail("out of memory; crop or mask the image, or use --block-size", 1)
    except Exception as error:
        if os.environ.get("GPUSEG_TRACEBACK"):
            raise
        if isinstance(error, OSError):
            return _fail(str(error).removeprefix(f"[Errno {error.errno}] "), 1)
        return _fail(f"{type(error).__name__}: {error} (GPUSEG_TRACEBACK=1 shows where)", 1)


def _fail(message: str, status: int) -> int:
    click.echo(f"gpuseg: error: {' '.join(message.splitlines())}", err=True)
    return status


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that temporary files are removed
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # A command leaves next to no garbage, and searching the imported modules for it takes long.
    gc.set_threshold(200_000)
    preload.for_numpy()
    status = run()
    gc.freeze()
    sys.exit(status)
