"""Clients that keep talking, and that note each failure in /tmp/failures and each round in /tmp/rounds."""
import queue
import socket
import sys
import time


def pool(host: str, port: int):
    """Opens its connections once, and never again."""
    idle: queue.Queue[socket.socket] = queue.Queue()
    for _ in range(4):
        idle.put(socket.create_connection((host, port), timeout=10))
    while True:
        connection = idle.get()
        connection.sendall(b".")
        yield connection.recv(1)
        idle.put(connection)


def sender(host: str, port: int):
    """Sends each datagram from a new socket, as a metrics client does."""
    while True:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
            udp.settimeout(10)
            udp.connect((host, port))
            udp.send(b".")
            yield udp.recv(1)


try:
    for answer in {"pool": pool, "sender": sender}[sys.argv[1]](sys.argv[2], int(sys.argv[3])):
        if answer != b".":
            raise ConnectionError("the connection has ended")
        with open("/tmp/rounds", "a") as rounds:
            rounds.write("\n")
        time.sleep(0.05)
except OSError as error:
    with open("/tmp/failures", "a") as failures:
        print(error, file=failures)
    time.sleep(3600)
