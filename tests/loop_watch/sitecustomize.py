"""Python loads this folder's `sitecustomize` in every process that a cluster test starts."""

import os
import sys


def watch_agent(report_path):
    import atexit
    from contextlib import ExitStack
    from pathlib import Path

    from step_watch import StepWatch

    import overlane

    if not Path(overlane.__file__).is_relative_to(Path(__file__).parents[2]):
        return  # an earlier release

    from overlane.node import agent

    def report(text):
        with Path(report_path).open("a") as file:
            file.write(text)

    stack = ExitStack()
    watch = stack.enter_context(StepWatch(report, own_heap=True).installed())
    atexit.register(stack.close)
    agent.run_agent = watch.watching(agent.run_agent)


if sys.orig_argv[1:4] == ["-m", "overlane", "agent"]:
    watch_agent(os.environ["BLOCKED_LOOP_FILE"])
