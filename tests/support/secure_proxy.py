"""TLS and SASL PLAIN in front of the mock cluster, which has neither."""

import socket
import socketserver
import ssl
import struct
import subprocess
import threading
from contextlib import contextmanager, suppress

_HANDSHAKE, _VERSIONS, _AUTHENTICATE = 17, 18, 36
_AUTHENTICATION_FAILED = 58


@contextmanager
def secured(broker, directory, user, password):
    """Gives the proxy's address and certificate. From now on the broker advertises the proxy."""
    certificate, key = directory / "broker.pem", directory / "broker.key"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    files = "-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key
    subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    host, port = broker.address.split(":")

    def serve(connection, *_):
        with (
            suppress(OSError, struct.error),
            tls.wrap_socket(connection, server_side=True) as client,
            socket.create_connection((host, port)) as upstream,
        ):
            _relay(client, upstream, f"\0{user}\0{password}".encode())

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), serve) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        broker.call("broker_set_host_port", 1, *server.server_address)
        yield "{}:{}".format(*server.server_address), certificate
        server.shutdown()


def _relay(client, upstream, token):
    admitted = False
    while True:
        request = _receive(client)
        kind, correlation = struct.unpack_from(">h", request)[0], request[4:8]
        if kind == _HANDSHAKE:
            _send(client, correlation + struct.pack(">hih5s", 0, 1, 5, b"PLAIN"))
        elif kind == _AUTHENTICATE:
            admitted = request.endswith(token)
            code, text = (0, b"") if admitted else (_AUTHENTICATION_FAILED, b"Invalid credentials")
            _send(client, correlation + struct.pack(">hh", code, len(text)) + text + bytes(4))
        elif kind == _VERSIONS or admitted:
            _send(upstream, request)
            answer = _receive(upstream)
            _send(client, _with_sasl(answer) if kind == _VERSIONS else answer)
        else:
            return


def _with_sasl(versions):
    """Adds the two SASL requests to an answer of version 0. The mock refuses later versions."""
    error, count = struct.unpack_from(">hi", versions, 4)
    if error:
        return versions
    added = struct.pack(">i6h", count + 2, _HANDSHAKE, 0, 1, _AUTHENTICATE, 0, 0)
    return versions[:6] + added + versions[10:]


def _receive(connection):
    def exactly(size):
        data = b""
        while len(data) < size and (more := connection.recv(size - len(data))):
            data += more
        return data

    return exactly(*struct.unpack(">i", exactly(4)))


def _send(connection, data):
    connection.sendall(struct.pack(">i", len(data)) + data)
