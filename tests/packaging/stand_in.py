"""stand_in.py smtp|http STATUS COMMAND...: run a command beside a server on localhost.

The server answers a message with STATUS, and prints what it was sent. The exit status is the
command's. Run it in a network namespace of its own.
"""

import socketserver
import subprocess
import sys
import threading

protocol, status, *command = sys.argv[1:]


class Handler(socketserver.StreamRequestHandler):
    def read_line(self) -> str:
        line = self.rfile.readline().decode()
        print(line, end="", flush=True)
        return line

    def answer(self, text: str) -> None:
        self.wfile.write(f"{text}\r\n".encode())

    def smtp(self) -> None:
        self.answer("220 ready")
        while line := self.read_line():
            if line != "DATA\r\n":
                self.answer("250 ok")
                continue
            self.answer("354 go on")
            while self.read_line() not in (".\r\n", ""):
                pass
            self.answer(f"{status} done")

    def http(self) -> None:
        length = 0
        while line := self.read_line().strip():
            if line.startswith("Content-Length:"):
                length = int(line.split()[1])
        print(self.rfile.read(length).decode(), flush=True)
        self.answer(f"HTTP/1.0 {status} done\r\n")

    def handle(self) -> None:
        {"smtp": self.smtp, "http": self.http}[protocol]()


server = socketserver.TCPServer(("127.0.0.1", {"smtp": 25, "http": 80}[protocol]), Handler)
threading.Thread(target=server.serve_forever, daemon=True).start()
sys.exit(subprocess.call(command))
