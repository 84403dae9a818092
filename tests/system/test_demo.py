import os
import signal
import subprocess

import psutil

from tests.support.pipeline import COMMAND
from tests.support.waiting import wait_for


def test_the_demo_shows_predictions_beside_the_truth_and_ctrl_c_ends_everything(tmp_path):
    (tmp_path / "models.py").write_text("raise SystemExit('this is not ours')")
    log = tmp_path / "demo.log"
    with log.open("w") as output:
        command = [COMMAND, "demo", "--listen", "127.0.0.1:0", "--duration", "2m"]
        demo = subprocess.Popen(
            command, stdout=output, stderr=output, cwd=tmp_path, start_new_session=True
        )
    try:
        expected = "threads: ready", "campaigns: ready", "truth"
        wait_for(lambda: all(word in log.read_text() for word in expected), log.read_text, 110)
        children = psutil.Process(demo.pid).children(recursive=True)
    finally:
        os.killpg(demo.pid, signal.SIGINT)
    assert demo.wait(60) == 0 and "Traceback" not in log.read_text()
    assert len(children) == 3 and not any(child.is_running() for child in children)
