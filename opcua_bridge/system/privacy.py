"""Keeping stored state to the user that the bridge runs as."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

LOCAL_SERVICE = "S-1-5-19"


def make_private(folder: Path) -> None:
    """A folder that exists keeps the rights that its owner gave it."""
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
        """To this user, the system, administrators and `others`, which are SIDs.

        What is made in a folder later inherits this. What it already holds does not.
        """
        token = security.OpenProcessToken(win32api.GetCurrentProcess(), security.TOKEN_QUERY)
        user = security.ConvertSidToStringSid(
            security.GetTokenInformation(token, security.TokenUser)[0]
        )
        entries = "".join(f"(A;OICI;FA;;;{sid})" for sid in (user, "SY", "BA", *others))
        described = security.ConvertStringSecurityDescriptorToSecurityDescriptor(f"D:P{entries}", 1)
        with _as_os_error(path):
            security.SetFileSecurity(str(path), security.DACL_SECURITY_INFORMATION, described)

    def let_read(path: Path, sid: str) -> None:
        what = security.DACL_SECURITY_INFORMATION
        with _as_os_error(path):
            entries = security.GetFileSecurity(str(path), what).GetSecurityDescriptorDacl()
            if entries:  # with none, everyone may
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
        """The mode that it was made with does that."""
