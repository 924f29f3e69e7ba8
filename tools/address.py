"""Where the site and its repository are. Only a build that publishes them knows."""

import os

from .archive import ARCHIVE

SITE_URL = os.environ.get("MATCHID_SITE_URL", "").rstrip("/")
REPOSITORY_URL = os.environ.get("MATCHID_REPOSITORY_URL", "").rstrip("/")


def install_command(extras: str = "notebooks") -> str:
    """It always names the archive, since the name matchid on a package index is not ours."""
    if SITE_URL:
        return f'pip install "matchid[{extras}] @ {SITE_URL}/{ARCHIVE.name}"'
    return f'pip install "./{ARCHIVE.name}[{extras}]"'
