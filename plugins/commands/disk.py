#!/usr/bin/env python3
"""A command plugin.

Serve it with: replug run --exec-dir plugins/commands --exec-convention commands
"""

import json
import sys
from pathlib import Path

INFO = {
    "manifestVersion": 1,
    "name": "disk",
    "version": "1.0.0",
    "description": "Measures folders",
    "tags": ["files"],
    "commands": [{"path": ["usage"], "type": "folder"}],
}


def usage(folder: Path) -> int:
    """The bytes in all files below a folder."""
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def main(arguments: list[str]) -> None:
    if arguments == ["info"]:
        print(json.dumps(INFO))
    elif len(arguments) == 2 and arguments[0] == "usage":
        print(usage(Path(arguments[1])))
    else:
        sys.exit("usage: disk.py info | disk.py usage FOLDER")


if __name__ == "__main__":
    main(sys.argv[1:])
