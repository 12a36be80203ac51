"""An HTTP camera: PORT PICTURE LOGIN USER PASSWORD [PEM]. LOGIN is basic, MD5 or SHA-256."""

import base64
import hashlib
import ssl
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.request import parse_http_list, parse_keqv_list

port, picture, login, user, password, *pem = sys.argv[1:]
REDIRECTS = {"/moved": "/snapshot", "/away": f"http://localhost:{port}/snapshot"}


def hashed(*parts):
    return hashlib.new(login.replace("-", ""), ":".join(parts).encode()).hexdigest()


class Camera(BaseHTTPRequestHandler):
    def do_GET(self):
        path, jpeg = self.path.partition("?")[0], Path(picture).read_bytes()
        if not self.admitted():
            digest = f'Digest realm="a, b", nonce="n1", qop="auth,auth-int", algorithm={login}'
            self.answer(401, {"WWW-Authenticate": "Basic realm=x" if login == "basic" else digest})
        elif path in REDIRECTS:
            self.answer(302, {"Location": REDIRECTS[path]})
        elif path == "/mjpeg":
            self.stream()
        elif path == "/huge":
            self.answer(200, {"Content-Type": "image/jpeg", "Content-Length": 10**10})
        elif body := {"/snapshot": jpeg, "/page": b"<html>"}.get(path):
            self.answer(200, {"Content-Type": "image/jpeg", "Content-Length": len(body)}, body)
        else:
            self.answer(404, {})

    def admitted(self):
        scheme, _, rest = self.headers.get("Authorization", "").partition(" ")
        if login == "basic":
            return scheme == "Basic" and base64.b64decode(rest).decode() == f"{user}:{password}"
        if scheme != "Digest":
            return False
        sent = parse_keqv_list(parse_http_list(rest))
        key, call = hashed(user, "a, b", password), hashed("GET", self.path)
        return sent["response"] == hashed(key, "n1", sent["nc"], sent["cnonce"], "auth", call)

    def answer(self, status, headers, body=b""):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def stream(self):
        self.answer(200, {"Content-Type": "multipart/x-mixed-replace; boundary=next"})
        while True:
            jpeg = Path(picture).read_bytes()
            self.wfile.write(b"--next\r\nContent-Type: image/jpeg\r\n\r\n" + jpeg + b"\r\n")
            time.sleep(0.05)


server = ThreadingHTTPServer(("127.0.0.1", int(port)), Camera)
if pem:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem[0])
    server.socket = context.wrap_socket(server.socket, server_side=True)
print("ready", flush=True)
server.serve_forever()
