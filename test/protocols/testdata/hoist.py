#!/usr/bin/env python3
"""Node 4 of the crane sample, played by the package canopen: hoist.py INTERFACE EDS.

It sends nothing but what the gateway has set up by SDO, and only once it is started.
"""
import sys
import time
from typing import Any

import canopen

network = canopen.Network()
network.connect(interface="socketcan", channel=sys.argv[1])
node = network.create_node(4, sys.argv[2])
node.sdo["Load"].raw = 500.0
node.sdo["Actual velocity"].raw = 0
node.rpdo.read()


def on_command(pdo: Any) -> None:
    node.sdo["Actual velocity"].raw = pdo["Target velocity"].raw


node.rpdo[1].add_callback(on_command)
node.nmt.state = "INITIALISING"
node.nmt.state = "PRE-OPERATIONAL"
while node.nmt.state != "OPERATIONAL":
    time.sleep(0.1)
node.tpdo.read()
while True:
    for pdo in node.tpdo.values():
        if pdo.enabled:
            for variable in pdo:
                variable.raw = node.sdo[variable.index].raw
            pdo.transmit()
    time.sleep(0.2)
