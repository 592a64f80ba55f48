"""The checksum of a result file. It follows the HDF5 data, where HDF5 ignores it and is not needed to find it."""

import hashlib
import os
from typing import BinaryIO

from jaxfa.errors import FileError

LABEL = b"\njaxfa sha256 "
LENGTH = len(LABEL) + 64
# This global attribute still tells that there was a checksum when the end of the file is lost.
NOTICE = "the last line of this file has the SHA-256 of the bytes before it"
NOTICE_WITHIN = 2**16  # bytes of the start


def with_checksum(content: bytes | memoryview) -> bytes:
    """`content`, which must hold `NOTICE`, and then its checksum."""
    return b"".join([content, LABEL, hashlib.sha256(content).hexdigest().encode()])


def checked_content(file: BinaryIO, name: str) -> bytes | None:
    """What `with_checksum` was given, or None if the file shows no sign of ever having had a checksum."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - LENGTH))
    is_labelled = file.read().startswith(LABEL)
    file.seek(0)
    if not is_labelled:
        if NOTICE.encode() in file.read(NOTICE_WITHIN):
            raise FileError(f"{name} is truncated or corrupt, or another program rewrote it: its checksum is missing")
        return None
    content = file.read(size - LENGTH)
    if file.read() != LABEL + hashlib.sha256(content).hexdigest().encode():
        raise FileError(f"{name} is corrupt, or another program changed it: its checksum does not match")
    return content
