"""The user that a process runs as, and keeping stored state to that user."""

import contextlib
import getpass
import os
import sys
from collections.abc import Iterator
from pathlib import Path

LOCAL_SERVICE = "S-1-5-19"  # Windows names each account with such a security identifier (SID).


def account_name() -> str:
    """Name whoever runs this process. Under sudo, that is the person who typed the command."""
    try:
        name = getpass.getuser()
    except (ImportError, KeyError, OSError):  # A container's user may have a number and no name.
        name = "somebody"
    before_sudo = os.environ.get("SUDO_USER", name)
    return name if before_sudo == name else f"{before_sudo} as {name}"


def make_private(folder: Path) -> None:
    """Make a folder for this user alone. One that exists keeps the rights that it has."""
    if not folder.is_dir():
        folder.mkdir(0o700, parents=True, exist_ok=True)
        restrict(folder)


if sys.platform == "win32":
    import pywintypes
    import win32api
    import win32security as security

    _READ_AND_RUN = 0x1200A9
    _INHERITED = security.OBJECT_INHERIT_ACE | security.CONTAINER_INHERIT_ACE

    def restrict(path: Path, *others: str) -> None:
        """Give access only to this user, the system, administrators and the SIDs in `others`.

        What is made in a folder later inherits this. What it already holds does not.
        """
        token = security.OpenProcessToken(win32api.GetCurrentProcess(), security.TOKEN_QUERY)
        user_sid, _ = security.GetTokenInformation(token, security.TokenUser)
        user = security.ConvertSidToStringSid(user_sid)
        # This is Windows' SDDL. Each entry allows (A) full access (FA), and passes it on to files
        # and folders (OICI). SY is the system, BA the administrators, and P inherits nothing.
        entries = "".join(f"(A;OICI;FA;;;{sid})" for sid in (user, "SY", "BA", *others))
        rights = security.ConvertStringSecurityDescriptorToSecurityDescriptor(f"D:P{entries}", 1)
        with _as_os_error(path):
            security.SetFileSecurity(str(path), security.DACL_SECURITY_INFORMATION, rights)

    def let_read(path: Path, sid: str) -> None:
        """Let one more account read a file or folder."""
        what = security.DACL_SECURITY_INFORMATION
        with _as_os_error(path):
            entries = security.GetFileSecurity(str(path), what).GetSecurityDescriptorDacl()
            if entries:  # If there is no list, everyone may read already.
                reader = security.ConvertStringSidToSid(sid)
                entries.AddAccessAllowedAceEx(
                    security.ACL_REVISION, _INHERITED, _READ_AND_RUN, reader
                )
                security.SetNamedSecurityInfo(
                    str(path), security.SE_FILE_OBJECT, what, None, None, entries, None
                )

    @contextlib.contextmanager
    def _as_os_error(path: Path) -> Iterator[None]:
        try:
            yield
        except pywintypes.error as error:
            raise OSError(None, error.strerror, str(path), error.winerror) from error

else:

    def restrict(path: Path, *others: str) -> None:
        """Nothing is left to do here, since the file was made with a private mode."""
