"""A stand-in for `python -m` that forks from a process which has already loaded the libraries.

Loading them takes longer than most of the quick config's 285 jobs do. Each job is still a process of its own, and
imports the project afresh. Run with an address, this file is the server. With further arguments it is the client.
"""

import marshal
import os
import socket
import sys

LIBRARIES = (
    "scipy.optimize",
    "sklearn.linear_model",
    "matplotlib.figure",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "nbclient",
    "snakemake.cli",
)


def call(address, *arguments):
    """Hand over this process's streams, folder and environment, and give the module's exit status."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        socket.send_fds(connection, [b"."], [0, 1, 2])
        connection.sendall(marshal.dumps((arguments, os.getcwd(), dict(os.environ))))  # noqa: PTH109
        connection.shutdown(socket.SHUT_WR)
        return int(connection.recv(8) or 1)


def serve(address):
    """Until the standard input ends."""
    # The client must start quickly, so it does without these.
    import gc
    import importlib
    import select
    import socketserver

    class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
        max_children = request_queue_size = 1000

        def finish_request(self, request, _):
            request.sendall(str(run_module(request)).encode())

    for name in LIBRARIES:
        importlib.import_module(name)
    gc.freeze()
    with Server(address, None) as server:
        print("ready", flush=True)
        while sys.stdin not in select.select([server, sys.stdin], [], [])[0]:
            server.handle_request()


def run_module(connection):
    import runpy
    import traceback

    for stream, given in enumerate(socket.recv_fds(connection, 1, 3)[1]):
        os.dup2(given, stream)
    (stand_in, flag, module, *sys.argv[1:]), folder, environment = marshal.load(connection.makefile("rb"))
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:1] = [folder, *filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))]
    if module == "snakemake":
        sys.executable = stand_in
    try:
        assert flag == "-m"
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    except SystemExit as end:
        return end.code or 0
    except Exception:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return 0


if __name__ == "__main__":
    sys.exit(call(*sys.argv[1:]) if sys.argv[2:] else serve(sys.argv[1]))
