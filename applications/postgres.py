"""A throwaway PostgreSQL server on loopback."""

import os
import pwd
import secrets
import shutil
import socket
import stat
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg

from applications import process

BIN_VARIABLE = "PG_BINDIR"
LOOPBACK = "127.0.0.1"
SUPERUSER = "postgres"
# The data is thrown away, and waiting for the disk or the JIT compiler would only add noise.
SETTINGS = ("fsync=off", "full_page_writes=off", "jit=off", "unix_socket_directories=", f"listen_addresses={LOOPBACK}")


@dataclass(frozen=True)
class Server:
    port: int
    password: str

    def url(self, database: str, port: int | None = None) -> str:
        """The superuser's URL, or the same by way of another port."""
        return f"postgres://{SUPERUSER}:{self.password}@{LOOPBACK}:{port or self.port}/{database}"

    def execute(self, statement: str) -> None:
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def answers(self) -> bool:
        try:
            self.execute("SELECT")
        except psycopg.OperationalError:
            return False
        return True


@contextmanager
def running(log: Path) -> Iterator[Server]:
    # Other users of the machine can reach the port, and a superuser can run programs.
    password = secrets.token_hex(16)
    with tempfile.TemporaryDirectory(prefix="unskew-postgres-") as directory:
        home, programs = Path(directory), find_programs()
        (home / "password").write_text(password)
        how: dict[str, Any] = {"cwd": home}
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            how |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            programs = _within_reach(programs, home)
            for path in (home, home / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        libraries = filter(None, [str(programs.with_name("lib")), os.environ.get("LD_LIBRARY_PATH")])
        how["env"] = os.environ | {"LC_ALL": "C", "LD_LIBRARY_PATH": os.pathsep.join(libraries)}
        _create_cluster(programs, how)
        server = Server(_free_port(), password)
        flags = ["-D", "data", "-p", str(server.port), *(f"--{setting}" for setting in SETTINGS)]
        with process.server([programs / "postgres", *flags], log, **how) as child:
            process.wait_for(server.answers, child, log)
            yield server


def find_programs() -> Path:
    if named := os.environ.get(BIN_VARIABLE):
        initdb = Path(named, "initdb")
    elif on_path := shutil.which("initdb"):
        initdb = Path(on_path)
    else:
        # Debian keeps the server's programs off the PATH, in a directory for each release.
        installed = Path("/usr/lib/postgresql").glob("*/bin/initdb")
        initdb = max(installed, key=lambda path: float(path.parts[-3]), default=Path())
    if not initdb.is_file():
        raise process.RunError(f"PostgreSQL was not found; set {BIN_VARIABLE} to the directory of initdb")
    return initdb.resolve().parent


def _within_reach(programs: Path, home: Path) -> Path:
    """An installation under root's home is closed to the account that runs the server, which gets a copy."""
    if all(directory.stat().st_mode & stat.S_IXOTH for directory in programs.parents):
        return programs
    return shutil.copytree(programs.parent, home / "installation") / programs.name


def _create_cluster(programs: Path, how: dict[str, Any]) -> None:
    flags = ["--pgdata=data", "--no-sync", "--encoding=UTF8", "--locale=C"]
    login = [f"--username={SUPERUSER}", "--auth=scram-sha-256", "--pwfile=password"]
    initdb = subprocess.run([programs / "initdb", *flags, *login], capture_output=True, text=True, **how)
    if initdb.returncode != 0:
        raise process.RunError(f"initdb failed:\n{initdb.stderr}")


def _free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])
