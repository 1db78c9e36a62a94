"""Python's part in the test that the languages agree. Usage: roundtrip.py FILE_bop.py...

Reads lines of "FULL.NAME HEX". For each it decodes the bytes and encodes the record again, and prints
"ok HEX", or "refused KIND". With CHECK_UTF8 set, strings must be UTF-8.
"""

import importlib
import os
import sys
from pathlib import Path

from tensorbop import wire


def main():
    records = {}
    for path in map(Path, sys.argv[1:]):
        sys.path.append(str(path.parent))
        for value in vars(importlib.import_module(path.stem)).values():
            if isinstance(value, type) and issubclass(value, wire.Record):
                records[value.BEBOP_NAME] = value
    decoder = wire.Decoder(check_utf8=True) if os.environ.get("CHECK_UTF8") else None
    for line in sys.stdin:
        name, _, data = line.strip().partition(" ")
        try:
            record = records[name].decode(bytes.fromhex(data), decoder)
        except wire.DecodeError as error:
            print("refused", error.kind)
        else:
            print("ok", record.encode().hex())


if __name__ == "__main__":
    main()
