"""`service`: a systemd unit, or a Windows service."""

import getpass
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from opcua_bridge.cli.output import load, warn
from opcua_bridge.model.errors import InputError

_UNIT = """\
# Save as /etc/systemd/system/opcua-bridge.service, then: systemctl enable --now opcua-bridge
[Unit]
Description=OPC UA bridge for serial panels and meters
After=network-online.target time-sync.target
Wants=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
Type=notify
ExecStartPre=+mkdir -p -m 0700 {state_argument}
ExecStartPre=+chown {user} {state_argument}
ExecStart={python} -m opcua_bridge run {config}
ExecReload=kill -HUP $MAINPID
WatchdogSec=30
Restart=always
RestartSec=2
# Exit code 2 is a mistake in the file, which a restart would not mend.
RestartPreventExitStatus=2
User={user}
SupplementaryGroups={group}
UMask=0027

# /dev stays visible, so that an adapter can be plugged in at any time.
ProtectSystem=strict
ProtectHome=read-only
ReadWritePaths={state}
NoNewPrivileges=yes
CapabilityBoundingSet=
LockPersonality=yes
PrivateMounts=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
RestrictAddressFamilies=AF_INET AF_INET6 AF_NETLINK AF_UNIX
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service

[Install]
WantedBy=multi-user.target"""


def service(
    config: Annotated[
        Path, typer.Argument(help="The YAML file; on Windows, or install or remove.")
    ],
    installed: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="The YAML file, after install.")
    ] = None,
    user: Annotated[
        str | None, typer.Option(help="Who the service runs as. You, by default.")
    ] = None,
    group: Annotated[str, typer.Option(help="The group that owns the serial ports.")] = "dialout",
) -> None:
    """Print a hardened systemd unit that runs the bridge, or install it as a Windows service.

    \b
    Examples:
      opcua-bridge service plant.yaml | sudo tee /etc/systemd/system/opcua-bridge.service
      opcua-bridge service install plant.yaml
      opcua-bridge service remove
    """
    if installed or (str(config) in ("install", "remove") and not config.is_file()):
        _on_windows(str(config), installed)
        return
    server = load(config).server
    state = os.path.abspath(server.state_dir)
    written = [state, *([os.path.abspath(server.log_file.parent)] if server.log_file else [])]
    user = user or os.environ.get("SUDO_USER") or getpass.getuser()
    for name in (user, group):
        if not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
            raise InputError(f"{name!r} is not the name of a user or group")
    if user == "root":
        warn("The bridge has no need of root. Name another user with --user.")
    print(
        _UNIT.format(
            python=_quoted(sys.executable),
            config=_quoted(os.path.abspath(config)).replace("$", "$$"),
            state=" ".join(_quoted(f"-{each}") for each in dict.fromkeys(written)),
            state_argument=_quoted(state).replace("$", "$$"),
            user=user,
            group=group,
        )
    )


def _on_windows(action: str, file: Path | None) -> None:
    if (action, bool(file)) not in (("install", True), ("remove", False)):
        raise InputError("Write `service install plant.yaml`, or `service remove`.")
    if sys.platform == "win32":
        from opcua_bridge.cli.commands import windows_service

        print(windows_service.install(file) if file else windows_service.remove())
    else:
        raise InputError(
            f"`service {action}` is for Windows. Here, `service plant.yaml` prints a systemd unit."
        )


def _quoted(path: str) -> str:
    if not path.isprintable():
        raise InputError(f"A unit cannot name the path {path!r}")
    return '"' + path.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'
