"""What the fork server of `forking.py` has loaded before any daemon is forked from it."""

import streamer.cli
import streamer.commands.warm  # noqa: F401
from streamer.daemon.run import rehearse_mapping, rehearse_work
from streamer.tuning import collect_garbage_rarely
from tests.support.worlds import settings_for

collect_garbage_rarely()
rehearse_mapping()
rehearse_work(settings_for("hawkes"))
