"""PostgreSQL under pgbench. One database is made, and each filesystem gets a copy of it."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench import BenchError, Options, call, mounted, scratch

CLIENTS = 4


class Postgres:
    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder = folder
        self.scale, self.seconds = (1, 2) if quick else (10, 8)
        self.programs = Path(call("pg_config", "--bindir").strip())
        self.original = folder / "original"
        shutil.chown(folder, "postgres")
        self.run("initdb", "--locale=C", "--no-sync", self.original)
        with self.serving(self.original):
            self.run("pgbench", "--host", folder, "--initialize", "--quiet", f"--scale={self.scale}")

    def run(self, program: str, *arguments: str | Path) -> str:
        user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        return call("env", "--chdir", self.folder, *user, self.programs / program, *arguments)

    @contextmanager
    def serving(self, data: Path) -> Iterator[None]:
        settings = f"-h '' -k '{self.folder}'"
        self.run("pg_ctl", "start", "--pgdata", data, "--log", self.folder / "log", "--options", settings)
        try:
            yield
        finally:
            self.run("pg_ctl", "stop", "--pgdata", data)

    def transactions_per_second(self, root: Path) -> float:
        copy, reachable = root / "database", self.folder / "copy"
        call("cp", "--archive", self.original, copy)
        call("sync", "--file-system", copy)
        # The folders above a filesystem under test are closed to the server's user.
        with mounted(reachable, "mount", "--bind", copy), self.serving(reachable):
            load = [f"--client={CLIENTS}", f"--time={self.seconds}", "--no-vacuum"]
            report = self.run("pgbench", "--host", self.folder, *load)
        reachable.rmdir()
        if not (rate := re.search(r"^tps = ([\d.]+)", report, re.MULTILINE)):
            raise BenchError(f"pgbench gave no rate: {report}")
        return float(rate[1])


@contextmanager
def postgres(options: Options) -> Iterator[Postgres]:
    with scratch(options.folder) as folder:
        yield Postgres(folder, options.quick)
