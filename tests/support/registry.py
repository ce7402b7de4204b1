"""A stand-in Schema Registry, which answers the two requests that a consumer makes."""

import io
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro


class StandInRegistry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answers, self.named, self.is_down, self.credentials = {}, {}, False, set()

    def register(self, schema, kind="AVRO", references=()):
        """Returns a function that frames a record. Its subject is the schema's name."""
        number = len(self.answers) + 1
        answer = {"id": number, "version": 1, "schema": json.dumps(schema), "schemaType": kind}
        answer["references"] = [{"name": it, "subject": it, "version": 1} for it in references]
        self.answers[f"/schemas/ids/{number}"] = answer
        self.answers[f"/subjects/{schema.get('name')}/versions/1"] = answer
        parsed = kind == "AVRO" and fastavro.parse_schema(schema, self.named)

        def frame(record):
            body = io.BytesIO()
            if parsed:
                fastavro.schemaless_writer(body, parsed, record)
            return b"\0" + number.to_bytes(4) + (body.getvalue() or json.dumps(record).encode())

        return frame


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.credentials.add(self.headers["Authorization"])
        answer = self.server.answers.get(self.path.partition("?")[0])
        status = 503 if self.server.is_down else 200 if answer else 404
        error = {"error_code": 40403 if status == 404 else 50001, "message": "No"}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer if status == 200 else error).encode())

    def log_message(self, *_):
        pass


@contextmanager
def running_registry():
    with StandInRegistry() as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def avro_record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}
