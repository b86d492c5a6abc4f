"""Process 1: runs a command, passes signals on to it, and reaps the orphans of instances.

It stands in for tini so that the image needs nothing but Python and wheels.
"""

import os
import signal
import sys

SIGNALS = {signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}


def supervise(command: list[str]) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    child = os.posix_spawnp(command[0], command, os.environ, setsigmask=())
    while True:
        if (number := signal.sigwait(SIGNALS)) != signal.SIGCHLD:
            os.kill(child, number)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                status = os.waitstatus_to_exitcode(ended[1])
                return status if status >= 0 else 128 - status  # as a shell reports a signal


if __name__ == "__main__":
    sys.exit(supervise(sys.argv[1:]))
