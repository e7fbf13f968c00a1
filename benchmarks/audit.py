"""What the audit of 50 real switches costs the controller, and how soon a lost rule is back."""

import gc
import random
import time
from statistics import median

from benchmarks.report import table
from benchmarks.rules import NODES, REQUESTS, draw_intents
from tests.controller.openflow.rig import Rig
from tests.testbed.support import wait_until
from tollway.controller.openflow import reconciler
from tollway.testbed.launch import start_testbed
from tollway.topology.generate import generate

AUDITS = 5
LOSSES = 10


def share_of_a_core(seconds):
    """Of this process, which is the controller. The switches run in another."""
    cpu, start = time.process_time(), time.perf_counter()
    time.sleep(seconds)
    return (time.process_time() - cpu) / (time.perf_counter() - start)


def seconds_until_back(rig, intent):
    """Deletes a request's entry rule for TCP, and asks the switch until it is there again."""
    switch, rule = intent.route[0][0], f"table=2,tcp,tp_dst={intent.match.destination_port}"

    def is_there():
        return "actions=" in rig.bed.ofctl("dump-flows", switch, rule)

    def repairs():
        return rig.fabric.switches()[switch].repairs.get("missing", 0)

    assert is_there()
    before, start = repairs(), time.perf_counter()
    rig.bed.ofctl("del-flows", switch, rule)
    wait_until(lambda: repairs() > before and is_there(), seconds=60)
    return time.perf_counter() - start


def main():
    rig, draws = Rig(generate(NODES, seed=1)), random.Random(1)
    interval = reconciler.AUDIT_SECONDS
    with start_testbed(rig.inventory.scenario, rig.address) as rig.bed:
        rig.settle()
        rig.apply(draw_intents(rig, REQUESTS))
        rig.settle()
        gc.freeze()  # As `tollway serve` does.
        switches = rig.fabric.switches()
        rules = sum(len(rig.bed.flows(name)) for name in switches)
        with_audit = share_of_a_core(AUDITS * interval)
        false_alarms = sum(sum(each.repairs.values()) for each in rig.fabric.switches().values())
        waits = []
        for intent in draws.sample(list(rig.intents.values()), LOSSES):
            waits.append(seconds_until_back(rig, intent))
        reconciler.AUDIT_SECONDS = float("inf")
        time.sleep(1)
        without = share_of_a_core(AUDITS * interval)
        rig.fabric.stop()
    table(
        [f"{len(switches)} switches, {REQUESTS:,} requests, {rules:,} rules", "measured"],
        [
            ["a deleted rule is back, median", f"{median(waits):.1f} s"],
            [f"the longest of {LOSSES}", f"{max(waits):.1f} s"],
            ["the idle controller, of one core", f"{with_audit:.1%}"],
            ["the same without the audit", f"{without:.1%}"],
            ["the audit", f"{with_audit - without:.1%}"],
            ["repairs while nothing was touched", false_alarms],
        ],
    )


if __name__ == "__main__":
    main()
