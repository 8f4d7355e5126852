"""Prints random frames of a DBC file with the values that canmatrix reads from them."""

import json
import math
import random
import sys

import canmatrix.formats


def main(path: str, frames_per_message: int) -> None:
    rng = random.Random(1)
    for message in canmatrix.formats.loadp_flat(path).frames:
        for n in range(frames_per_message):
            data = bytearray(rng.randbytes(message.size))
            if n % 2:  # small numbers select the pages of a multiplexed message
                data[:2] = bytes(byte % 5 for byte in data[:2])
            values = {name: float(s.phys_value) for name, s in message.decode(data).items()}
            print(json.dumps({
                "id": message.arbitration_id.id,
                "extended": bool(message.arbitration_id.extended),
                "name": message.name,
                "data": data.hex(),
                "signals": {k: v if math.isfinite(v) else None for k, v in values.items()},
            }))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
