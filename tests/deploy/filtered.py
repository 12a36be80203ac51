"""Confine this process to the system calls named as arguments, then do what a station does."""

import ctypes
import errno
import json
import mmap
import socket
import sqlite3
import subprocess
import sys

ALLOW, REFUSE = 0x7FFF0000, 0x00050000 | errno.EPERM

seccomp = ctypes.CDLL("libseccomp.so.2")  # systemd depends on it
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(REFUSE))
for name in sys.argv[1:]:
    seccomp.seccomp_rule_add(rules, ALLOW, seccomp.seccomp_syscall_resolve_name(name.encode()), 0)
assert seccomp.seccomp_load(rules) == 0

with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
    server.bind("socket")
    server.listen()
    client.connect("socket")
sqlite3.connect("db").executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
mmap.mmap(-1, 4096, prot=mmap.PROT_WRITE | mmap.PROT_EXEC)
child = [sys.executable, "-c", "import av, cv2; print('child')"]
libc = ctypes.CDLL(None, use_errno=True)
seen = {
    "child": subprocess.check_output(child, text=True, start_new_session=True).strip(),
    "clock": libc.adjtimex(ctypes.create_string_buffer(512)) >= 0,
    # A harmless call from outside the list shows that the filter is in force.
    "filtered": libc.mincore(None, 0, None) == -1 and ctypes.get_errno() == errno.EPERM,
}
print(json.dumps(seen))
