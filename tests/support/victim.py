"""A run to kill or disturb: `victim.py METHOD FOLDER [FAULT]`. It prints a line of JSON a step."""

import json
import os
import signal
import sys
import time

from problems import COMM, heated

import pdeopt as po
from pdeopt.fem.model import FormModel
from pdeopt.io.folder import run_folder

PAUSE = 0.02


def problem(method):
    return heated(12, limit=None if method in ("tron", "lbfgs", "rom") else 0.9)


def main(method, folder, fault=None):
    def callback(record):
        if COMM.rank == 0:
            print(json.dumps({"iteration": record.iteration}), flush=True)
        time.sleep(0.3 if fault == "slow" else PAUSE)
        if record.iteration == 3 and COMM.rank == COMM.size - 1:
            if fault == "exception":
                FormModel.linearize = lambda *_: 1 / 0
            if fault in ("SIGINT", "SIGTERM", "SIGUSR1"):
                os.kill(os.getpid(), getattr(signal, fault))

    run_folder.draw, run_folder.write_report = lambda pictures: [], lambda folder: None
    if fault == "slow results":
        run_folder.draw = lambda pictures: time.sleep(600)
    options = {"output": folder, "resume": True, "verbose": False, "callback": callback}
    result = po.minimize(problem(method), method, **options)
    if len(set(COMM.allgather(result.status))) == 1 and COMM.rank == 0:
        figures = {name: getattr(result, name) for name in ("objective", "iterations")}
        print(json.dumps({"status": result.status.name, **figures}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
