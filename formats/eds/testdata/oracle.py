#!/usr/bin/env python3
"""Prints how the package canopen reads a file: oracle.py FILE NODE."""
import sys

import canopen
from canopen.objectdictionary import ODVariable

dictionary = canopen.import_od(sys.argv[1], int(sys.argv[2]))
for entry in dictionary.values():
    for v in [entry] if isinstance(entry, ODVariable) else entry.values():
        value = v.default if v.value is None else v.value
        data = b"" if value is None else value.encode() if isinstance(value, str) else v.encode_raw(value)
        if v.index >= 0x1000:
            print(f"{v.index:04X}:{v.subindex} {v.name} type {v.data_type} {v.access_type} {data.hex()}")

node = canopen.Network().add_node(int(sys.argv[2]), dictionary)
for kind, pdos in (("RPDO", node.rpdo), ("TPDO", node.tpdo)):
    for number, pdo in pdos.items():
        pdo.read(from_od=True)
        if pdo.enabled and pdo.map:
            parts = [f"{v.offset}+{v.length}" for v in pdo.map if v.index >= 0x1000]
            print(f"{kind}{number} {pdo.cob_id:X} {len(pdo.data)} bytes", *parts)
