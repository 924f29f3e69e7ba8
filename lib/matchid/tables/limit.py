"""The size past which a file is refused before it can exhaust memory."""

from pathlib import Path

from ..errors import InputError

MAX_BYTES = 4 * 10**9


def check_size(file: Path, unpacked_bytes: int) -> None:
    if unpacked_bytes > MAX_BYTES:
        raise InputError(
            f"{file.name!r} holds more than the limit of {MAX_BYTES / 1e9:g} GB. Save only the "
            "columns that you need, or load it with pandas and pass the DataFrame."
        )
