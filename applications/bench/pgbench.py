"""Runs pgbench and reads its report."""

import os
import re
import shutil
import subprocess
import tempfile
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from applications import postgres
from applications.bench.workload import Script, Workload
from applications.process import PATIENCE_SECONDS, RunError
from applications.tally import Failure, Outcome, Tally

# Before this release, a serialization failure ends the client that gets it.
OLDEST_RELEASE = 15
# pgbench counts these two for each statement without telling them apart. Any other error ends the client.
COUNTED_ERRORS = "40001 or 40P01"


@dataclass(frozen=True)
class Pgbench:
    program: Path

    @classmethod
    def find(cls) -> "Pgbench":
        # Some builds of the server come without it.
        for program in filter(None, [shutil.which("pgbench", path=postgres.find_programs()), shutil.which("pgbench")]):
            version = subprocess.run([program, "--version"], capture_output=True, text=True).stdout
            if (release := re.search(r"\d+", version)) and int(release[0]) >= OLDEST_RELEASE:
                return cls(Path(program))
        raise RunError(f"pgbench {OLDEST_RELEASE} or later was found neither beside initdb nor on the PATH")

    def initialize(self, url: str, scale: int) -> None:
        ended = self._call(url, ["--initialize", "--quiet", f"--scale={scale}"], seconds=0)
        if ended.returncode != 0:
            raise RunError(f"pgbench could not make its tables:\n{ended.stderr}")

    def run(self, workload: Workload, url: str, seconds: int) -> Outcome:
        """The outcome's only broken invariant can be that a client was lost."""
        flags = [
            *("--no-vacuum", "--protocol=extended", "--max-tries=1", "--report-per-command", "--failures-detailed"),
            f"--client={workload.clients}",
            f"--jobs={min(workload.clients, os.cpu_count() or 1)}",
            f"--time={seconds}",
            *(f"--define={name}={value}" for name, value in workload.variables.items()),
        ]
        with tempfile.TemporaryDirectory(prefix="unskew-pgbench-") as directory:
            flags += [_script_flag(script, Path(directory)) for script in workload.scripts]
            ended = self._call(url, flags, seconds)
        commits = re.search(r"^number of transactions actually processed: (\d+)", ended.stdout, re.MULTILINE)
        if not commits:
            raise RunError(f"pgbench did not run {workload.name}:\n{ended.stderr}")
        tally = Tally(int(commits[1]), _failures(ended.stdout))
        # The last transactions end after the time is up, and pgbench's rate allows for that.
        rate = _figure(r"^tps = ([\d.]+)", ended.stdout)
        return Outcome(tally, tally.commits / rate if rate else seconds, list(_lost_clients(ended)))

    def _call(self, url: str, flags: Sequence[str], seconds: int) -> subprocess.CompletedProcess[str]:
        parts = urlsplit(url)
        # The login goes by the environment to keep its password out of the process list.
        login = {
            "PGHOST": str(parts.hostname),
            "PGPORT": str(parts.port),
            "PGUSER": str(parts.username),
            "PGPASSWORD": str(parts.password),
            "PGDATABASE": parts.path.removeprefix("/"),
        }
        environment = os.environ | login | {"LC_ALL": "C"}
        limit = seconds + PATIENCE_SECONDS
        try:
            return subprocess.run(
                [self.program, *flags], env=environment, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            raise RunError(f"pgbench was still running after {limit} s") from None


def _script_flag(script: Script, directory: Path) -> str:
    if script.text is None:
        return f"--builtin={script.name}@{script.weight}"
    path = directory / f"{script.name}.sql"
    path.write_text(textwrap.dedent(script.text))
    return f"--file={path}@{script.weight}"


def _figure(pattern: str, report: str) -> float:
    found = re.search(pattern, report, re.MULTILINE)
    return float(found[1]) if found else 0


def _failures(report: str) -> Counter[Failure]:
    failures: Counter[Failure] = Counter()
    # A statement's line has its latency, its failures and the start of its text.
    for count, statement in re.findall(r"^ +\d+\.\d+ +([1-9]\d*) +(.+)$", report, re.MULTILINE):
        failures[Failure(statement.strip(), COUNTED_ERRORS)] += int(count)
    # pgbench's threads share the statements' counters without a lock, so only the total is exact.
    if (missing := int(_figure(r"^number of failed transactions: (\d+)", report)) - failures.total()) > 0:
        failures[Failure("a statement that pgbench did not name", COUNTED_ERRORS)] = missing
    return failures


def _lost_clients(ended: subprocess.CompletedProcess[str]) -> Iterator[str]:
    # A lost client fails no more transactions and spares the others its conflicts, which flatters the figures.
    if ended.returncode != 0:
        yield f"pgbench lost a client:\n{ended.stderr.strip()}"
