"""python-can's slcan at the far end of a serial line: it answers each frame with the next identifier."""

import sys

import can

bus = can.Bus(interface="slcan", channel=sys.argv[1], sleep_after_open=0)  # type: ignore
print("ready", flush=True)
for message in bus:
    message.arbitration_id += 1
    bus.send(message)
