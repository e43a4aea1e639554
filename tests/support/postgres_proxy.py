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

TLS_RECORD = 16384  # The most bytes that one TLS record can hold.


class Proxy:
    """Owns a listening socket, and the sockets and threads that serve each client.

    ``rate`` limits each direction of each connection, in bytes a second. ``latency`` is the seconds
    for which each piece of data is held back, in either direction. The next ``refusals`` clients
    are turned away. A test may change these three at any time.

    ``tls`` is a server-side context. With one, the proxy encrypts towards the client and fills its
    records as far as it can, and ``rate`` and ``latency`` have no effect.
    """

    def __init__(self, server, rate=None, latency=0.0, tls=None):
        self.server = server
        self.rate = rate
        self.latency = latency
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
        scheme_and_user, _, rest = url.partition("@")
        _, _, database = rest.partition("/")
        return f"{scheme_and_user}@127.0.0.1:{self.port}/{database}"

    def close(self):
        hang_up(self._listener)
        self._acceptor.join()
        hang_up(*self._sockets)
        for thread in self._threads:
            thread.join()
        for sock in [self._listener, *self._sockets]:
            sock.close()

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
        upstream = socket.socket(socket.AF_UNIX)
        self._sockets.append(upstream)
        upstream.connect(str(self.server.folder / ".s.PGSQL.5432"))
        if self._tls is None:
            self._start(self._carry, client, upstream)
            self._start(self._carry, upstream, client)
        else:
            client.recv(8)  # The client asks for TLS, and "S" agrees.
            client.sendall(b"S")
            client = self._tls.wrap_socket(client, server_side=True)
            self._sockets.append(client)
            self._start(self._carry_in_records, client, upstream)

    def _start(self, target, *arguments):
        thread = threading.Thread(target=target, args=arguments, daemon=True)
        self._threads.append(thread)
        thread.start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                if self.latency:
                    time.sleep(self.latency)
                if self.rate is not None:
                    time.sleep(len(data) / self.rate)
                self.bytes_carried += len(data)
                sink.sendall(data)
        hang_up(source, sink)

    def _carry_in_records(self, client, upstream):
        """One thread does both directions, because a TLS socket cannot be shared."""
        with suppress(OSError):
            while True:
                ready, _, _ = select.select([client, upstream], [], [])
                if client in ready:
                    data = client.recv(TLS_RECORD)
                    upstream.sendall(data)
                else:
                    time.sleep(0.01)  # Lets the server write enough for a full record.
                    data = upstream.recv(TLS_RECORD)
                    client.sendall(data)
                if not data:
                    break
        hang_up(client, upstream)


def hang_up(*sockets):
    """Wake the threads that are blocked on these sockets, which closing them would not do."""
    for sock in sockets:
        with suppress(OSError):
            # SSLSocket.shutdown() would also drop the TLS state that a thread may still be using.
            socket.socket.shutdown(sock, socket.SHUT_RDWR)


@contextmanager
def proxy_for(server, **options):
    proxy = Proxy(server, **options)
    try:
        yield proxy
    finally:
        proxy.close()


def tls_context(folder):
    """A server-side context with a new self-signed certificate, which is kept in ``folder``."""
    if shutil.which("openssl") is None:
        pytest.skip("openssl is not installed")
    key = folder / "key.pem"
    certificate = folder / "certificate.pem"
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj", "/CN=localhost"]
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    return context
