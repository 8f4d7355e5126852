"""pymodbus as a client or a server, on TCP or on a serial device.

    peer.py client WHERE REQUEST...   each REQUEST is "METHOD UNIT ADDRESS ARGUMENT"; prints each answer
    peer.py server WHERE              is unit 7, a meter; prints each write
"""
import json
import struct
import sys
from typing import Any

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.datastore import ModbusSequentialDataBlock, ModbusServerContext, ModbusSlaveContext
from pymodbus.server import StartSerialServer, StartTcpServer
from pymodbus.transaction import ModbusRtuFramer


def address(where: str) -> tuple[str, int]:
    host, port = where.split(":")
    return host, int(port)


def client(where: str, requests: list[str]) -> None:
    if where.startswith("/"):
        connection: Any = ModbusSerialClient(where, baudrate=19200, timeout=20)
    else:
        host, port = address(where)
        connection = ModbusTcpClient(host, port=port, timeout=20)
    for request in requests:
        method, unit, at, argument = request.split()
        answer = getattr(connection, method)(int(at), json.loads(argument), slave=int(unit))
        if answer.isError():
            print("exception", getattr(answer, "exception_code", answer))
        elif method.startswith("write"):
            print("done")
        else:
            print(getattr(answer, "registers", None) or [int(bit) for bit in answer.bits[:int(argument)]])


class Block(ModbusSequentialDataBlock):  # type: ignore[misc]
    def setValues(self, at: int, values: list[int]) -> None:
        super().setValues(at, values)
        print("write", at, [int(value) for value in values], flush=True)


def server(where: str) -> None:
    inputs = [0] * 80
    inputs[0:2] = struct.unpack(">2H", struct.pack(">f", 230.1))
    inputs[6:8] = struct.unpack(">2H", struct.pack(">f", 1.25))
    inputs[72:74] = struct.unpack(">2H", struct.pack(">I", 1234567))
    meter = ModbusSlaveContext(
        ir=Block(0, inputs), hr=Block(0, [0xFFFE, 0xFFFF] + [0] * 18),
        di=Block(0, [0, 1, 0]), co=Block(0, [0] * 16), zero_mode=True)
    context = ModbusServerContext(slaves={7: meter}, single=False)
    if where.startswith("/"):
        StartSerialServer(context=context, framer=ModbusRtuFramer, port=where, baudrate=9600, ignore_missing_slaves=True)
    else:
        StartTcpServer(context=context, address=address(where), ignore_missing_slaves=True, allow_reuse_address=True)


if sys.argv[1] == "client":
    client(sys.argv[2], sys.argv[3:])
else:
    server(sys.argv[2])
