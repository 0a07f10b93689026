"""The `opcua-bridge` command. Each command imports the heavy libraries that it needs itself."""

import errno
import gc
import io
import os
import sys
from typing import Annotated

import typer

from opcua_bridge import __version__
from opcua_bridge.cli.commands import (
    alarms,
    check,
    demo,
    exports,
    finding,
    history,
    security,
    service,
    serving,
    simulate,
    values,
    write,
)
from opcua_bridge.cli.output import printable_lines
from opcua_bridge.model.errors import Failure, InputError


def _group(help: str) -> typer.Typer:
    return typer.Typer(
        help=help,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def _version(asked: bool) -> None:
    if asked:
        print(f"opcua-bridge {__version__}")
        raise typer.Exit


app = _group("An OPC UA gateway for M2I TOP touch panels, Autonics MT4 meters and Modbus devices.")
user = _group("Make password hashes.")
cert = _group("Manage which clients are trusted.")


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


# The help lists the commands in this order.
for command in (
    serving.run,
    demo.demo,
    check.check,
    simulate.simulate,
    finding.scan,
    finding.diagnose,
    values.read,
    values.watch,
    alarms.alarms,
    alarms.ack,
    history.history,
    exports.export,
    exports.schema,
    service.service,
):
    app.command()(command)
# To `write`, -5 is a value and not an option.
app.command(context_settings={"ignore_unknown_options": True})(write.write)
user.command("hash")(security.user_hash)
cert.command("list")(security.cert_list)
cert.command("trust")(security.cert_trust)
cert.command("remove")(security.cert_remove)
app.add_typer(user, name="user")
app.add_typer(cert, name="cert")


def main() -> None:
    """Run the command. It exits with 2 for a mistake of the user's, and 1 for another failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A Windows console may lack a name's letters.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        try:
            app(prog_name="opcua-bridge")
        finally:
            if sys.stdout:  # The Windows service has none.
                sys.stdout.flush()
    except (InputError, Failure) as error:
        print(printable_lines(str(error)), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:  # A reader such as `head` has had enough.
        _discard_output()
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        _discard_output()
        print(f"The output cannot be written: {error.strerror}", file=sys.stderr)
        sys.exit(1)
    finally:
        # Python would search all that was imported for garbage as it exits, which takes up to a
        # third of a short command's time. The command has closed its files and ports by now.
        gc.freeze()


def _discard_output() -> None:
    """Python's last flush must not fail as well."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
