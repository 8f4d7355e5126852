"""Runs pyprofibus's master from a config, until each output has come back inverted.

Usage: pyprofibus_master.py CONFIG ROUNDS
"""

import sys
import time

import pyprofibus  # type: ignore


def main(path: str, rounds: int) -> int:
    config = pyprofibus.PbConf.fromFile(path)
    master = config.makeDPM()
    slave = config.slaveConfs[0].makeDpSlaveDesc()
    master.addSlave(slave)
    master.initialize()
    began, exchanges, done = time.monotonic(), 0, 0
    while done < rounds and time.monotonic() < began + 60:
        outputs = bytearray((0x42, done))
        slave.setMasterOutData(outputs)
        try:
            master.run()
        except pyprofibus.DpError as error:  # its answer to a slave whose watchdog has run out
            print(error)
        inputs = slave.getMasterInData()
        if inputs is None:
            time.sleep(0.0005)
            continue
        if exchanges == 0:
            print(f"first data after {time.monotonic() - began:.2f} s")
        exchanges += 1
        done += bytes(inputs) == bytes(b ^ 0xFF for b in outputs)
    print(f"{done} values came back in {exchanges} exchanges and {time.monotonic() - began:.2f} s")
    return 0 if done == rounds else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], int(sys.argv[2])))
