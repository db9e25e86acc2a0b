"""Things worth knowing that are not errors. The command shows them; a program finds them in the `mastereq` log."""

import logging

LOG = logging.getLogger("mastereq")
LOG.addHandler(logging.NullHandler())


def notice(message: str) -> None:
    LOG.warning("%s", message)
