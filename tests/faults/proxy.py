"""An HTTP proxy that can want a password, refuse ports, cut its connections and be a slow line."""

import base64
import queue
import socket
import socketserver
import struct
import threading
import time
from contextlib import suppress

RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Line:
    """One direction of a line that all connections share."""

    def __init__(self, bits_per_second, delay):
        self.rate, self.delay = bits_per_second / 8, delay
        self.dead = set()
        self.free_at, self.turn, self.carried = 0.0, threading.Lock(), 0

    def carry(self, source, sink):
        under_way = queue.SimpleQueue()
        arrival = threading.Thread(target=self._arrive, args=(under_way, sink), daemon=True)
        arrival.start()
        with suppress(OSError):
            while data := source.recv(int(min(2**16, self.rate / 30))):
                with self.turn:
                    self.carried += len(data)
                    sent = self.free_at = (
                        max(self.free_at, time.monotonic()) + len(data) / self.rate
                    )
                under_way.put((sent + self.delay, data))
                time.sleep(max(0, sent - time.monotonic()))
        under_way.put(None)
        arrival.join()

    def _arrive(self, under_way, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for due, data in iter(under_way.get, None):
                time.sleep(max(0, due - time.monotonic()))
                if sink not in self.dead:
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Proxy(socketserver.ThreadingTCPServer):
    """HTTP CONNECT, to this machine's loopback alone, whatever host is asked for."""

    daemon_threads = True

    def __init__(self, login=None, ports=None, bits_per_second=float("inf"), delay=0):
        super().__init__(("127.0.0.1", 0), None)
        self.address, self.targets = f"127.0.0.1:{self.server_address[1]}", set()
        self.login, self.ports, self.open, self.servers = login, ports, {}, {}
        self.outward, self.inward = Line(bits_per_second, delay), Line(bits_per_second, delay)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, client, _):
        with suppress(OSError, IndexError), client.makefile("rb", 0) as request:
            port = int(request.readline().split()[1].rpartition(b":")[2])
            headers = b"".join(iter(lambda: request.readline().strip(), b""))
            if self.login and b"Basic " + base64.b64encode(self.login.encode()) not in headers:
                client.sendall(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
            elif self.ports is not None and port not in self.ports:
                client.sendall(b"HTTP/1.1 403 Forbidden\r\n\r\n")
            else:
                self._join(client, port)

    def _join(self, client, port):
        with socket.socket() as server:
            if server.connect_ex(("127.0.0.1", port)):
                client.sendall(b"HTTP/1.1 503 Service Unavailable\r\n\r\n")
                return
            self.targets.add(port)
            self.open[client], self.servers[client] = time.monotonic(), server
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            threading.Thread(target=self.inward.carry, args=(server, client), daemon=True).start()
            self.outward.carry(client, server)
            del self.open[client], self.servers[client]

    def cut(self, opened_after=0):
        for connection, opened in list(self.open.items()):
            if opened > opened_after:
                with suppress(OSError):
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
                    connection.shutdown(socket.SHUT_RDWR)

    def go_silent(self, opened_after):
        """Drop all that these connections carry from now on, without a word to either end."""
        for connection, opened in list(self.open.items()):
            if opened > opened_after:
                self.inward.dead.add(connection)
                self.outward.dead.add(self.servers[connection])

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
