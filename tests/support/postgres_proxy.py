"""A proxy on a loopback port, in front of a test server's socket, that can be slow or absent."""

import select
import shutil
import socket
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import pytest

TLS_RECORD = 16384


class Proxy:
    """Owns a listening socket, and two threads for each client.

    ``rate`` is in bytes a second, for each direction of each connection. The next ``refusals``
    clients are turned away. With ``tls``, a server-side context, it encrypts towards the client,
    and fills its records as far as it can.
    """

    def __init__(self, server, rate=None, tls=None):
        self.server = server
        self.rate = rate
        self.refusals = 0
        self.bytes_carried = 0
        self._tls = tls
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        self._threads = []
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def in_front_of(self, url):
        """The URL of one of the server's databases, by way of this proxy."""
        user, _, rest = url.partition("@")
        return f"{user}@127.0.0.1:{self.port}/{rest.partition('/')[2]}"

    def close(self):
        hang_up(self._listener)
        self._acceptor.join()
        hang_up(*self._sockets)
        for thread in self._threads:
            thread.join()
        for it in [self._listener, *self._sockets]:
            it.close()

    def _accept(self):
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            self._sockets.append(client)
            try:
                self._serve(client)
            except OSError:
                hang_up(client)

    def _serve(self, client):
        if self.refusals:
            self.refusals -= 1
            raise ConnectionRefusedError
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        backend = socket.socket(socket.AF_UNIX)
        self._sockets.append(backend)
        backend.connect(str(self.server.folder / ".s.PGSQL.5432"))
        if self._tls is None:
            self._start(self._carry, client, backend)
            self._start(self._carry, backend, client)
        else:
            client.recv(8)  # The client asks for TLS, and "S" agrees.
            client.sendall(b"S")
            client = self._tls.wrap_socket(client, server_side=True)
            self._sockets.append(client)
            self._start(self._carry_in_records, client, backend)

    def _start(self, target, *arguments):
        self._threads.append(threading.Thread(target=target, args=arguments, daemon=True))
        self._threads[-1].start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                if self.rate is not None:
                    time.sleep(len(data) / self.rate)
                self.bytes_carried += len(data)
                sink.sendall(data)
        hang_up(source, sink)

    def _carry_in_records(self, client, backend):
        """One thread does both directions, because a TLS socket cannot be shared."""
        with suppress(OSError):
            while True:
                ready, _, _ = select.select([client, backend], [], [])
                if client in ready:
                    data = client.recv(TLS_RECORD)
                    backend.sendall(data)
                else:
                    time.sleep(0.01)  # Lets the server write enough for a full record.
                    data = backend.recv(TLS_RECORD)
                    client.sendall(data)
                if not data:
                    break
        hang_up(client, backend)


def hang_up(*sockets):
    for it in sockets:
        with suppress(OSError):
            socket.socket.shutdown(it, socket.SHUT_RDWR)


@contextmanager
def proxy_for(server, **options):
    proxy = Proxy(server, **options)
    try:
        yield proxy
    finally:
        proxy.close()


def tls_context(folder):
    """With a new self-signed certificate."""
    if shutil.which("openssl") is None:
        pytest.skip("openssl is not installed")
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj", "/CN=localhost"]
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    return context
