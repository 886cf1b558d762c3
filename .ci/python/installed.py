"""Has each binary serve from an empty folder, and answer a check.

Usage: installed.py BINARY...
"""

import sys

from container import run
from local_server import local_server

if __name__ == "__main__":
    for binary in sys.argv[1:]:
        with local_server(binary) as address:
            env = {"BLOOMGATE_SERVER": address}
            run(binary, "create", "seen", "--capacity=1M", env=env)
            run(binary, "add", "seen", "a", env=env)
            assert run(binary, "check", "seen", "a", "b", env=env) == "a\tmaybe\nb\tabsent\n"
        print(f"ok: {binary} serves and answers")
