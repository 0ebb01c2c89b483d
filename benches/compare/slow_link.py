"""Stands in for `ssh`: serves SFTP on this machine, and delays each answer by `argv[1]` seconds."""

import os
import queue
import subprocess
import sys
import threading
import time

SFTP_SERVER = "/usr/lib/openssh/sftp-server"


def deliver(answers: queue.Queue[tuple[float, bytes]]) -> None:
    while True:
        due, answer = answers.get()
        time.sleep(max(0, due - time.monotonic()))
        sys.stdout.buffer.write(answer)
        sys.stdout.buffer.flush()


def main() -> None:
    answers: queue.Queue[tuple[float, bytes]] = queue.Queue()
    threading.Thread(target=deliver, args=(answers,), daemon=True).start()
    with subprocess.Popen(SFTP_SERVER, stdout=subprocess.PIPE) as server:
        while server.stdout and (answer := os.read(server.stdout.fileno(), 1 << 20)):
            answers.put((time.monotonic() + float(sys.argv[1]), answer))


if __name__ == "__main__":
    main()
